import signal

import pytest


def pytest_configure():
    # A run in the background or under nohup ignores these, and so would the commands that tests send them to.
    for number, usual in ((signal.SIGINT, signal.default_int_handler), (signal.SIGHUP, signal.SIG_DFL)):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, usual)


@pytest.fixture(scope="session", autouse=True)
def compiled_model_cache(tmp_path_factory, worker_id):
    """Tests neither read nor fill the user's cache. Commands that they start inherit this one."""
    base = tmp_path_factory.getbasetemp()
    # Parallel workers have their folders side by side, and share what they compile.
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KRAUSEN_CACHE_DIR", str(folder))
        # Else a model's tier, and with it the last digits, would depend on which tests ran before.
        patch.setenv("KRAUSEN_COMPILE", "always")
        yield folder


@pytest.fixture(scope="session")
def postgres():
    from postgres import Postgres

    with Postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    """A new store of each kind, as `--store` names it."""
    return tmp_path / "jobs.db" if request.param == "sqlite" else request.getfixturevalue("postgres").new_database()
