"""The samples themselves: their power and spectrum against time."""
