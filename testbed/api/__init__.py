"""The Python API, whose names `testbed` exports. docs/python.md explains them."""
