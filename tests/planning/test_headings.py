"""How a plan words its goals, and the command that plans for marginal intervals."""

import dataclasses
from importlib import resources
from unittest import mock

import numpy as np
import pytest

import sps_jax as sps

from command_line import main

HUBBLE = str(resources.files("sps_jax") / "data" / "hubble.csv")
NO_SIZES = sps.Plan(None, None, None, None, None, None, delta=0.1, m=20, q=1, trajectories=0)


@pytest.mark.parametrize(
    ("goal", "wording"),
    [
        ({"effect": (None, 120.0)}, "show an effect of 120 for theta[1] with power 0.8"),
        ({"effect": (2.0, 2.0)}, "show an effect of 2 with power 0.8"),
        (
            {"effect": (-1.0, None, 3.0), "names": ("{a}", "b", "c")},
            "show an effect of -1 for {a} and an effect of 3 for c with power 0.8",
        ),
        (
            {"epsilon": (np.inf, 150.0), "names": ("intercept", "distance")},
            "lie within +/-150 of the truth for distance with probability 0.9",
        ),
    ],
)
def test_a_heading_names_only_the_coefficients_with_a_goal(goal, wording):
    heading = repr(dataclasses.replace(NO_SIZES, power=0.8, **goal))
    assert heading == f"Rows for the 95 % joint intervals (m = 20, q = 1) to {wording}:"


@pytest.mark.parametrize("flags", [[], ["--marginal"]])
def test_the_command_passes_marginal_on(flags):
    words = ["plan", "--design", HUBBLE, "--x", "distance", "--intercept", "--effect", "1"]
    with mock.patch.object(sps, "plan", return_value="") as plan:
        assert main([*words, *flags]) == 0
    assert plan.call_args.kwargs["marginal"] == bool(flags)


@pytest.mark.exhaustive
def test_the_command_plans_for_marginal_intervals(capsys):
    flags = "--y velocity --x distance --intercept --effect any 120 --m 20 --trajectories 128"
    assert main(["plan", "--design", HUBBLE, *flags.split(), "--marginal"]) == 0
    distance, velocity = sps.datasets.hubble()
    pilot = sps.fit(velocity, {"distance": distance}, intercept=True)
    expected = sps.plan(pilot, effect={"distance": 120}, m=20, trajectories=128, marginal=True)
    printed = capsys.readouterr().out
    assert printed == f"{expected}\n"
    assert "marginal intervals (m = 20, q = 1) to show an effect of 120 for distance" in printed
