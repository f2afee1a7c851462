"""`berthgate sidecar`, as ECS and a person at a terminal would signal it."""

import signal
import socket
import subprocess
import time

import pytest
from sidecar_rig import running_sidecar

PATIENCE_SECONDS = 30


def terminate(sidecar):
    """Sends SIGTERM, and returns the line with which the sidecar answers."""
    sidecar.terminate()
    return sidecar.stdout.readline()


def keeps_running(sidecar, seconds):
    try:
        sidecar.wait(seconds)
    except subprocess.TimeoutExpired:
        return True
    return False


def test_it_runs_until_sigterm_then_lingers_and_exits_with_0(berthgate):
    with running_sidecar(berthgate, ["sidecar", "--linger", "1s"]) as sidecar:
        assert keeps_running(sidecar, 1.5)
        signalled = time.monotonic()
        assert "The task is stopping" in terminate(sidecar)
        assert sidecar.wait(PATIENCE_SECONDS) == 0
        assert time.monotonic() - signalled >= 1


def test_further_sigterms_neither_shorten_nor_restart_the_wait(berthgate):
    with running_sidecar(berthgate, ["sidecar", "--linger", "2s"]) as sidecar:
        signalled = time.monotonic()
        terminate(sidecar)
        while keeps_running(sidecar, 0.1):
            assert time.monotonic() - signalled < PATIENCE_SECONDS
            sidecar.terminate()
        assert sidecar.returncode == 0
        assert time.monotonic() - signalled >= 2


@pytest.mark.parametrize("lingering", [False, True], ids=["running", "lingering"])
def test_sigint_ends_it_without_the_wait(berthgate, lingering):
    with running_sidecar(berthgate, ["sidecar", "--linger", "1h"]) as sidecar:
        if lingering:
            terminate(sidecar)
        sidecar.send_signal(signal.SIGINT)
        assert sidecar.wait(PATIENCE_SECONDS) == 0


def test_it_lingers_when_nothing_reads_its_output(berthgate):
    with running_sidecar(berthgate, ["sidecar", "--linger", "1s"]) as sidecar:
        sidecar.stdout.close()
        signalled = time.monotonic()
        sidecar.terminate()
        assert sidecar.wait(PATIENCE_SECONDS) == 0
        assert time.monotonic() - signalled >= 1


@pytest.mark.parametrize(
    ("flags", "env", "linger"),
    [
        ([], {}, "15s"),
        ([], {"BERTHGATE_LINGER": "1m"}, "60s"),
        (["--linger", "1.5s"], {"BERTHGATE_LINGER": "1m"}, "1.5s"),
    ],
)
def test_the_flag_comes_before_the_variable_and_the_default(berthgate, flags, env, linger):
    with running_sidecar(berthgate, ["sidecar", *flags], env) as sidecar:
        assert terminate(sidecar).endswith(f" for {linger}.\n")


@pytest.mark.parametrize(
    ("linger", "complaint"),
    [("15", "a number and a unit"), ("soon", "a number and a unit"), ("-1s", "not a duration"), ("2years", "limit")],
)
def test_a_bad_linger_is_refused(berthgate, linger, complaint):
    command = [berthgate, "sidecar", f"--linger={linger}"]
    done = subprocess.run(command, env={}, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert (done.returncode, done.stdout) == (2, "")
    assert "--linger" in done.stderr
    assert complaint in done.stderr


def test_it_reads_no_configuration_opens_no_port_and_calls_nobody(berthgate, clean_env, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        env = {
            **clean_env,
            "AWS_ENDPOINT_URL": f"http://{address}",
            "BERTHGATE_CLUSTER": "prod",
            "BERTHGATE_CONFIG": "missing.yaml",
            "BERTHGATE_LISTEN": address,
            "BERTHGATE_ADMIN": address,
            "TMPDIR": str(tmp_path),
        }
        with running_sidecar(berthgate, ["sidecar", "--linger", "500ms"], env, cwd=tmp_path) as sidecar:
            terminate(sidecar)
            assert sidecar.wait(PATIENCE_SECONDS) == 0
        taken.setblocking(False)
        with pytest.raises(BlockingIOError):
            taken.accept()
    assert list(tmp_path.iterdir()) == []
