"""Limits are checked before anything is expanded."""

import pytest
from helpers import write

BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))
MERGES = "a0: &a0 {x: 1}\n" + "".join(f"a{n}: &a{n} {{<<: [{', '.join([f'*a{n - 1}'] * 9)}]}}\n" for n in range(1, 12))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 100))
FILES = {
    "deep": ("notes: " + "[" * 5000 + "]" * 5000, "nests deeper"),
    "cyclic": ("tags: &a [*a]", "alias of itself"),
    "chain": (CHAIN, "nests deeper"),
    "interpolations": ("seed: " + "${" * 500 + "R" + "}" * 500, "nests deeper"),
    "bomb": (BOMB, "over 20,000 values"),
    "merges": (MERGES, "over 20,000 values"),
    "long": (f"tags: {list(range(30_000))}", "over 20,000 values"),
    "number": ("seed: " + "9" * 5000, "not valid YAML"),
}
USES = {
    "mine.yaml": "--config mine.yaml",
    "conf/method/mine.yaml": "--config-dir conf method=mine",
    "conf/experiment/mine.yaml": "--config-dir conf experiment=mine",
}


@pytest.mark.parametrize("file", USES)
@pytest.mark.parametrize("kind", FILES)
@pytest.mark.slow
def test_yaml_is_refused_by_name(command, file, kind):
    write({file: FILES[kind][0]})
    error = command.error(USES[file])
    assert "mine.yaml" in error and FILES[kind][1] in error and error.count("\n") == 1


def test_aliases_within_the_limits_are_read(command):
    write({"mine.yaml": "method: zero_filled\ndataset: {name: demo, slices: &some [3, 5]}\ntags: *some"})
    assert command("--config mine.yaml")["scans"] == 2


def test_an_option_cannot_extend_itself(command):
    write({"conf/method/a.yaml": "defaults: [b]", "conf/method/b.yaml": "defaults: [a]"})
    assert "a.yaml extends itself" in command.error("--config-dir conf method=a")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("-m seed=range(0,10000000000)", "seed=range(0,10000000000) gives over 100,000 values"),
        ("-m seed=shuffle(range(1e300))", "over 100,000 values"),
        ("-m seed=sort(range(9999999999,0,-1))", "over 100,000 values"),
        ("-m R=range(2,3,1e-12)", "over 100,000 values"),
        ("-m dataset.slices=range(10000000000)", "over 100,000 values"),
        ("-m R=range(2,inf)", "no end"),
        ("-m R=range(2,4,0)", "not 0"),
        ("-m R=range(2,nan)", "finite"),
        ("--info config seed=range(10000000000)", "over 100,000 values"),
        ("-m hydra/sweeper=optuna seed=range(10000000000)", "over 100,000 values"),
        ("experiment=nerf_table1 R=range(2,10000000000)", "over 100,000 values"),
        ("experiment=nerf_table1 R=range(2,1000) seed=range(1000)", "rows × columns × seed gives"),
        ("experiment=nerf_table1 method.ensemble=range(1,90000)", "rows × method.ensemble gives"),
        pytest.param("tags=" + "[" * 3000 + "]" * 3000, "tags has brackets", id="lists"),
        pytest.param("-m seed=" + "sort(" * 900 + "1,2" + ")" * 900, "seed has brackets", id="functions"),
        pytest.param("checkpoint=" + "${" * 900 + "R" + "}" * 900, "checkpoint has brackets", id="interpolations"),
        pytest.param("tags=" + "[']'," * 900 + "1" + "]" * 900, "cannot be read", id="quoted"),
        pytest.param("seed=" + "9" * 400, "seed must be", id="beyond floats"),
        pytest.param("seed=" + "9" * 5000, "cannot be read", id="beyond integers"),
    ],
)
def test_words_are_refused_by_key(command, line, said):
    if "optuna" in line:
        pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    error = command.error(line)
    assert said in error and error.count("\n") == 1
