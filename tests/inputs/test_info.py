from tests.inputs.files import chunks


def test_info_shows_span_resolution_gaps_and_size(cli, tmp_path):
    chunks(tmp_path / "acq", [0, 1, 3])
    (tmp_path / "acq/chunk_00000002.msg").touch()
    listed = ", ".join(f'"/archive/chunk_{index:08d}.msg"' for index in range(4))
    (tmp_path / "s.json").write_text(
        f'{{"class_name": "chime_frb_file_stream", "filename_list": [{listed}]}}'
    )
    shown = cli("info", tmp_path / "s.json", "--remap", f"/archive={tmp_path}/acq", "--all")
    for fact in (
        "beam 0072",
        "2020-09-13T12:26:40.000000Z",
        "4096 samples",
        "1024 channels from 400 to 800 MHz, 0.98304 ms",
        "2.013 to 3.020 s",
        "4.50 MiB in 3 files",
        "chunk_00000002.msg: it is empty",
    ):
        assert fact in shown
    assert "give two folders" in cli("info", tmp_path, "--remap", "/archive", fails=True)
