from polyrelax.kernels import loading


def test_compiled_code_is_stale_when_a_module_that_it_draws_on_changes(tmp_path, monkeypatch):
    (folder := tmp_path / "polyrelax" / "own").mkdir(parents=True)
    (folder / "top_kernels.py").write_text("from polyrelax.own.middle_kernels import step\n")
    (folder / "middle_kernels.py").write_text("from polyrelax.own.constants import SIZE\n")
    monkeypatch.setattr(loading, "_PACKAGE", folder.parent)

    def version(size, unrelated):
        for name, text in (("constants.py", f"SIZE = {size}"), ("unrelated.py", unrelated)):
            if not (file := folder / name).exists() or file.read_text() != text:
                file.write_text(text)
        return loading._version.__wrapped__("polyrelax.own.top_kernels")

    assert version(1, "") == version(1, "changed = True") != version(10, "changed = True")
