"""The traits of the methods name only what exists, and one rule tells which keys are switched off."""

import pytest

from mrirecon.config.departures import describe_departures
from mrirecon.config.options import options
from mrirecon.config.traits import all_traits, switched_off_by, traits
from mrirecon.config.tree import flatten, merge_options, resolve


def settings_of(method, **changes):
    overrides = {f"method.{key}": value for key, value in changes.items()}
    return flatten(resolve(merge_options(method=method), overrides).public())


def test_every_block_is_of_a_shipped_method():
    assert {all_traits()["default_for_files"], *all_traits()["methods"]} <= set(options("method"))


@pytest.mark.parametrize("method", options("method"))
def test_a_method_has_the_keys_that_its_traits_name(method):
    paper, switches = traits(method).get("paper", {}), traits(method).get("switches", {})
    named = [*switches, *paper.get("phrases", ()), *paper.get("variants", ())]
    named += [key for term in paper.get("terms", ()) for key in term.get("when", {}) | term.get("unless", {})]
    short = [
        *paper.get("unlisted", ()),
        *(key for cases in switches.values() for keys in cases.values() for key in keys),
    ]
    named += [key if "." in key else f"method.{key}" for key in short]
    assert set(named) <= settings_of(method).keys()


@pytest.mark.parametrize(
    ("method", "changes", "key", "switch", "phrase"),
    [
        ("nerf_radial", {"network": "grid"}, "width", None, "width 16 for 256"),
        ("nerf_radial", {"network": "pixels"}, "width", "method.network", "width"),
        ("imjense", {"network": "pixels"}, "maps_learning_rate", None, "optimiser"),
        ("infusion", {"network": "pixels", "mixed_precision": True}, "mixed_precision", None, "bfloat16"),
        ("infusion", {"prior_weight": 0}, "sampler_steps", "method.prior_weight", "sampler"),
    ],
)
def test_a_key_departs_from_the_paper_unless_it_is_switched_off(method, changes, key, switch, phrase):
    settings = settings_of(method, **changes)
    assert switched_off_by(f"method.{key}", settings) == switch
    assert (phrase in describe_departures(settings)) == (switch is None)


def test_a_method_without_a_switch_keeps_its_wavelet():
    assert switched_off_by("method.wavelet", settings_of("cs_wavelet")) is None
