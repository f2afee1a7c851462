"""The limits on a configuration and on an imported file, each at its value and just past it."""

import json
import subprocess

import pytest
from test_limits_rig import KIB, MIB


def route(**keys):
    return {"routes": [{"respond": {"status": 200}, **keys}]}


def upstream(name="app", **keys):
    return {"upstreams": {name: {"ecs": {"cluster": "prod", "service": "app"}, **keys}}}


def previews(**keys):
    return {"previews": {"domain": "dev.test", "task_definitions": ["web"], "auth": {"api": "none"}, **keys}}


def oidc(secret):
    return {"auth": {"staff": {"oidc": {"issuer": "https://id.test", "client_id": "a", "session_secret": secret}}}}


def host(length):
    return ".".join(["a" * 63] * 4)[:length]


# A configuration for a value, the last value that passes, the first that does not, and the words of its refusal.
VALUES = {
    "threads": (lambda it: {"threads": it}, 256, 257, "256"),
    "duration": (lambda it: route(timeouts={"idle": f"{it}s"}), 366 * 86400, 366 * 86400 + 1, "a year"),
    "poll interval": (lambda it: {"discovery": {"interval": f"{it}ms"}}, 100, 99, "100ms"),
    "check interval": (lambda it: upstream(health_check={"interval": f"{it}ms"}), 50, 49, "50ms"),
    "retries": (lambda it: upstream(retries=it), 10, 11, "10"),
    "wake.idle": (lambda it: upstream(wake={"idle": f"{it}ms"}), 1000, 999, "1s"),
    "wake.wait": (lambda it: upstream(wake={"idle": "1m", "wait": f"{it}s"}), 900, 901, "15m"),
    "lowest rate": (lambda it: route(rate_limit={"per_second": it}), 0.001, 0.0009, "0.001"),
    "highest rate": (lambda it: route(rate_limit={"per_second": it}), 10**9, 10**9 + 1, "1000000000"),
    "route name": (lambda it: route(name="n" * it), 200, 201, "200"),
    "upstream name": (lambda it: upstream("n" * it), 200, 201, "200"),
    "login name": (lambda it: {"auth": {"n" * it: {"token": {"header": "a", "value": "b"}}}}, 64, 65, "64"),
    "session secret": (lambda it: oidc("s" * it), 32, 31, "32"),
    "host": (lambda it: route(host=host(it)), 253, 254, "is not a host"),
    "label": (lambda it: route(host="a" * it + ".test"), 63, 64, "is not a host"),
    # The compiled size has no exact boundary in the text.
    "regex": (lambda it: route(path_regex=f"a{{{it}}}"), 10_000, 50_000, "1048576"),
    "parameters": (lambda it: previews(parameters=[{"name": f"p{at}"} for at in range(it)]), 47, 48, "47"),
    "parameter name": (lambda it: previews(parameters=[{"name": "p" * it}]), 128, 129, "128"),
    "purge": (lambda it: previews(purge={"schedule": "0 0 * * ? *", "duration": f"{it}s"}), 300, 299, "5m"),
}


@pytest.fixture
def read(berthgate, clean_env, tmp_path):
    def read(command: str, text: str) -> tuple[int, str]:
        (file := tmp_path / "input").write_text(text)
        done = subprocess.run([berthgate, *command.split(), file], env=clean_env, capture_output=True, text=True)
        return done.returncode, done.stderr

    return read


def assert_refused(outcome: tuple[int, str], words: str, status: int = 1):
    assert outcome[0] == status, outcome
    assert words in outcome[1]


@pytest.mark.parametrize(("make", "last", "past", "words"), VALUES.values(), ids=VALUES)
def test_a_value(read, make, last, past, words):
    assert read("check -c", json.dumps(make(last))) == (0, "")
    assert_refused(read("check -c", json.dumps(make(past))), words)


def test_a_file_may_have_4_mib(read):
    assert read("check -c", "{} ".ljust(4 * MIB, "#")) == (0, "")
    for command in ("check -c", "import nginx", "import mirage"):
        assert_refused(read(command, "#" * (4 * MIB + 1)), "4 MiB")


def test_10_faults_of_a_file_are_shown(read):
    for count, more in [(10, False), (11, True), (5000, True)]:
        status, said = read("check -c", "".join(f"key{at}: 1\n" for at in range(count)))
        assert (status, said.count("unknown key"), "more faults" in said) == (1, 10, more)


def test_a_message_shows_300_characters_of_a_word(read):
    for length, whole in [(298, True), (299, False)]:
        assert (f"`{'x' * length}`" in read("check -c", f"threads: {'x' * length}")[1]) == whole


# Where a huge text stands, and the words that must survive the cut.
HUGE = {
    "key": (lambda it: {it: 1}, "unknown key"),
    "number": (lambda it: {"threads": it}, "whole number"),
    "host": (lambda it: route(host=it), "is not a host"),
    "upstream's name": (lambda it: upstream(it), "200 bytes"),
    "upstream of a route": (lambda it: {"routes": [{"upstream": it}]}, "none is defined"),
    "variable": (lambda it: {"state": f"${{{it}}}"}, "is not set"),
    "ca_file": (lambda it: upstream(tls={"ca_file": it}), "too long"),
    "cert_file": (lambda it: {"certificates": [{"cert_file": it}]}, "too long"),
    "users_file": (lambda it: {"auth": {"staff": {"basic": {"users_file": it}}}}, "too long"),
}


@pytest.mark.parametrize(("make", "words"), HUGE.values(), ids=HUGE)
def test_a_huge_key_or_value_is_cut(read, make, words):
    status, said = read("check -c", json.dumps(make("x" * MIB)))
    assert (status, len(said) < KIB, words in said) == (1, True, True), said[:KIB]


def test_a_huge_key_is_cut_whatever_it_is_made_of(read):
    for unit in ("0.", "x ", "x\n"):
        status, said = read("check -c", json.dumps({unit * (MIB // 2) + "x": 1}))
        assert (status, len(said) < KIB, said.count("\n")) == (1, True, 1), said[:KIB]


def test_yaml_may_nest_32_deep(read):
    # No key takes such a value, so at the limit it is refused for its shape.
    assert_refused(read("check -c", "threads: " + "[" * 32 + "]" * 32), "found a list")
    assert_refused(read("check -c", "threads: " + "[" * 33 + "]" * 33), "limit of 32")


def test_aliases_may_expand_to_64_mib(read):
    copies = lambda count: f"threads: [&a {'x' * MIB}{', *a' * (count - 1)}]"  # noqa: E731
    assert_refused(read("check -c", copies(63)), "found a list")
    assert_refused(read("check -c", copies(64)), "64 MiB")


SERVER = "server { listen 8080; return 204; }"


def test_nginx_includes_may_go_16_deep(read, tmp_path):
    for level in range(1, 18):
        (tmp_path / f"{level}.inc").write_text(f"include {level - 1}.inc;" if level > 1 else SERVER)
    assert read("import nginx", "include 16.inc;")[0] == 0
    assert_refused(read("import nginx", "include 17.inc;"), "16 deep")


def test_nginx_may_have_2000_files(read, tmp_path):
    (tmp_path / "empty").touch()
    assert read("import nginx", SERVER + "include empty;" * 1999)[0] == 0
    assert_refused(read("import nginx", SERVER + "include empty;" * 2000), "2000 files")


def test_nginx_files_may_add_up_to_16_mib(read, tmp_path):
    (tmp_path / "large").write_text("#" * (4 * MIB))
    main = SERVER + "include large;" * 3
    (tmp_path / "rest").write_text("#" * MIB)
    assert read("import nginx", (main + "include rest;").ljust(3 * MIB, "#"))[0] == 0
    assert_refused(read("import nginx", (main + "include rest;").ljust(3 * MIB + 1, "#")), "16 MiB")


def test_nginx_blocks_may_nest_32_deep(read):
    assert read("import nginx", SERVER + "events {" * 32 + "}" * 32)[0] == 0
    assert_refused(read("import nginx", SERVER + "events {" * 33 + "}" * 33), "limit of 32")


def test_an_nginx_request_may_meet_8_conditions(read):
    for count, status in [(8, 0), (9, 3)]:
        tests = "".join(f"if ($arg_a = {at}) {{ return 204; }}" for at in range(count))
        outcome = read("import nginx", f"server {{ listen 8080; location / {{ {tests} return 204; }} }}")
        assert (outcome[0], "too many conditions" in outcome[1]) == (status, status == 3)


def test_an_nginx_variable_may_fill_a_value_to_64_kib(read):
    for length, status in [(64 * KIB, 0), (64 * KIB + 1, 3)]:
        outcome = read("import nginx", f"server {{ listen 8080; set $a {'x' * length}; return 200 $a; }}")
        assert (outcome[0], "64 KiB" in outcome[1]) == (status, status == 3)
