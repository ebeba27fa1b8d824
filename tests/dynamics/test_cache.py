"""The compiled-model cache, with a kernel so small that it compiles in milliseconds."""

import ctypes
import os

import pytest

from krausen.codegen import cache, native

NOBODY = 65534


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("KRAUSEN_CACHE_DIR", str(tmp_path / "cache"))
    # Each call then behaves like a new process, which has only the disk.
    monkeypatch.setattr(cache, "_loaded", type(cache._loaded)())
    monkeypatch.setattr(cache, "MOST_IN_MEMORY", 0)
    return tmp_path / "cache"


def compiles(number=42):
    """Gets and runs a kernel that stores `number`, and tells whether it had to be built."""
    built = []

    def build():
        built.append(number)
        return f"define void @store(ptr %out) {{\n store i64 {number}, ptr %out\n ret void\n}}", {"out": number}

    kernel = cache.compiled(f"store {number}", build)
    out = ctypes.c_int64()
    kernel.library.function("store", 1, 0)(ctypes.addressof(out))
    assert (out.value, kernel.sizes) == (number, {"out": number})
    return bool(built)


def test_a_kernel_is_built_once(folder):
    assert [compiles(1), compiles(2), compiles(1), compiles(2)] == [True, True, False, False]


def test_later_folders_are_read_and_never_written(folder, tmp_path, monkeypatch):
    compiles(1)
    baked = set(folder.iterdir())
    writable = tmp_path / "writable"
    monkeypatch.setenv("KRAUSEN_CACHE_DIR", os.pathsep.join(["", str(writable), str(tmp_path / "absent"), str(folder)]))

    assert [compiles(1), compiles(2), compiles(2)] == [False, True, False]
    assert set(folder.iterdir()) == baked
    assert len(list(writable.iterdir())) == 1
    assert not (tmp_path / "absent").exists()


def test_a_folder_that_cannot_be_written_is_skipped(folder, tmp_path, monkeypatch):
    compiles(1)
    # Root ignores permissions, but nobody can make a folder inside a file.
    (tmp_path / "file").touch()
    monkeypatch.setenv("KRAUSEN_CACHE_DIR", f"{tmp_path / 'file' / 'cache'}{os.pathsep}{folder}")

    assert [compiles(1), compiles(2), compiles(2)] == [False, True, True]


def test_a_read_only_folder_is_read(folder):
    compiles()
    next(folder.iterdir()).chmod(0o444)
    folder.chmod(0o555)

    assert not compiles()


def test_the_default_is_the_users_cache_folder(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("KRAUSEN_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compiles()

    assert len(list(tmp_path.glob("krausen/*.kernel"))) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-1] + bytes([data[-1] ^ 1])],
    ids=["empty", "cut short", "one bit"],
)
def test_a_corrupt_entry_is_replaced(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))

    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_another_kernels_name_is_not_run(folder):
    compiles(1)
    (first,) = folder.iterdir()
    compiles(2)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())

    assert compiles(2)


@pytest.mark.parametrize("mode", [0o664, 0o646])
def test_an_entry_that_others_could_have_changed_is_not_run(folder, mode):
    compiles()
    next(folder.iterdir()).chmod(mode)

    assert [compiles(), compiles()] == [True, False]


def test_another_users_entry_is_not_run(folder, monkeypatch):
    compiles()
    if os.geteuid() == 0:
        os.chown(next(folder.iterdir()), NOBODY, NOBODY)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: NOBODY)

    assert compiles()


def test_code_for_another_processor_is_not_run(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(native, "platform", lambda: "another processor")

    assert compiles()


def test_the_oldest_entries_leave_the_disk_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ON_DISK", 2)
    compiles(1)
    os.utime(next(folder.iterdir()), (0, 0))
    (folder / "notes.txt").touch()
    os.utime(folder / "notes.txt", (0, 0))
    compiles(2)
    compiles(3)

    assert sorted(path.suffix for path in folder.iterdir()) == [".kernel", ".kernel", ".txt"]
    assert [compiles(3), compiles(2), compiles(1)] == [False, False, True]


def test_the_least_recently_used_kernel_leaves_memory(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_IN_MEMORY", 2)
    folder.touch()

    assert [compiles(number) for number in (1, 2, 1, 3, 1, 2)] == [True, True, False, True, False, True]
