from testbed.common.filenames import unused_path


def test_no_file_is_overwritten(tmp_path):
    for name in ("a[1].toml", "a[1]-2.toml", "a[1]-3.npy"):
        (tmp_path / name).touch()
    assert unused_path(tmp_path, "a[1]", ".png").name == "a[1].png"
    assert unused_path(tmp_path, "a[1]", ".toml").name == "a[1]-3.toml"
    assert unused_path(tmp_path, "a[1]", ".toml", any_suffix=True).name == "a[1]-4.toml"
