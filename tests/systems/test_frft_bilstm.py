import numpy as np
import optax
import pytest
import torch

from jsleep.run import run
from jsleep.simulator import SimulatedCohort
from jsleep.systems.frft_bilstm import FrftBilstm
from jsleep.training.system import Source
from tests.tiny import tiny, write_tables

FPZ = Source(("EEG Fpz-Cz",))


@pytest.mark.parametrize(
    "settings, width",
    [
        ({}, 83),
        pytest.param({"features": "plain"}, 67, marks=pytest.mark.slow),
        pytest.param({"features": "all"}, 737, marks=pytest.mark.slow),
        pytest.param({"features": "fractional", "orders": (0.5,)}, 67, marks=pytest.mark.slow),
    ],
)
def test_the_papers_ablations_have_its_numbers_of_features(settings, width):
    cohort = SimulatedCohort(1, 10)
    inputs = FrftBilstm(**settings).build(FPZ).inputs(cohort.load(cohort.entries[0], FPZ.channels, 100))
    assert inputs.shape == (10, width) and np.isfinite(inputs).all()


def test_the_optimiser_is_pytorchs_adam_with_clipping_decay_and_the_stepped_rate():
    phase = FrftBilstm(weight_decay=0.3, learning_rate=0.1).build(FPZ).phases[0]
    rng = np.random.default_rng(0)
    # A batch norm is spared the decay, whatever its name.
    leaves = {"BatchNorm_0": "scale", "lstm": "kernel"}
    ours = {name: {leaf: rng.normal(size=4).astype(np.float32)} for name, leaf in leaves.items()}
    theirs = {name: torch.tensor(ours[name][leaf], requires_grad=True) for name, leaf in leaves.items()}
    adam = torch.optim.Adam(
        [{"params": [theirs["BatchNorm_0"]]}, {"params": [theirs["lstm"]], "weight_decay": 0.3}], 0.1
    )
    schedule, state = torch.optim.lr_scheduler.StepLR(adam, 3), phase.optimizer(1.0).init(ours)
    for step in range(6):
        gradients = {name: rng.normal(size=4).astype(np.float32) * (1, 30)[step % 2] for name in ours}
        nested = {name: {leaf: gradients[name]} for name, leaf in leaves.items()}
        changes, state = phase.optimizer(phase.rate(step / 6, step)).update(nested, state, ours)
        ours = optax.apply_updates(ours, changes)
        for name, value in theirs.items():
            value.grad = torch.tensor(gradients[name])
        torch.nn.utils.clip_grad_norm_(theirs.values(), 10)
        adam.step()
        schedule.step()
    for name, leaf in leaves.items():
        np.testing.assert_allclose(ours[name][leaf], theirs[name].detach(), atol=1e-5)


def test_the_published_figure_needs_the_papers_data_protocol_and_variant():
    def published(cohort="sleep-edf-20", source=FPZ, **settings):
        return FrftBilstm(**{"protocol": "paper", **settings}).build(source).published(cohort)

    assert published()["accuracy"] == 0.8161
    assert published(source=Source(("Pz-Oz",)))["accuracy"] == 0.8064
    assert published("mass-ss3", Source(("F4-EOG (left)",)), folds=31)["accuracy"] == 0.8428
    others = [
        published(protocol="subject"),
        published("sleep-edf-78"),
        published(folds=5),
        published(orders=(0.2,)),
    ]
    assert others == [None] * 4


def test_the_papers_protocol_drops_what_is_left_after_the_last_full_batch(tmp_path):
    config = tiny(
        FrftBilstm(), data=str(write_tables(tmp_path / "tables")), protocol="paper", classifier="forest"
    )
    results = run(config, tmp_path / "run")
    assert results["n_epochs"] == 16 + 32 + 64 + 16 + 48 and results["accuracy"] > 0.7


@pytest.mark.slow
def test_it_tells_wake_from_deep_sleep_in_real_patients(real_data, tmp_path):
    results = run(FrftBilstm(data=str(real_data / "ucd-wake-deep"), epochs=40, learning_rate=1e-3), tmp_path)
    assert results["n_epochs"] == 960 and results["accuracy"] >= 0.90
