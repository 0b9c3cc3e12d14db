"""Whether an option or a key is known, as a user finds out: by the message that bad input gets."""

import pytest

import fenicsbary as fb


def has_option(name):
    with pytest.raises(fb.InputError) as caught:
        fb.barycenter([], **{name: None})
    return "unknown option" not in str(caught.value)


def has_key(folder, table, key):
    header = f"[[{table}]]" if table in ("density", "target") else f"[{table}]"
    (folder / "run.toml").write_text(f"{header}\n{key} = 1\n")
    with pytest.raises(fb.InputError) as caught:
        fb.load_config(folder / "run.toml")
    return "unknown key" not in str(caught.value)
