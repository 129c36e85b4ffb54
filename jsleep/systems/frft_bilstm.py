"""You et al. 2022: time, frequency and fractional Fourier features into a Bi-LSTM. See docs/frft_bilstm.md."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jsleep import data, features, transforms
from jsleep.config import Config
from jsleep.data.night import STAGES, FeatureTable, Night
from jsleep.errors import InputError
from jsleep.features import fractional, night_statistics, nightly, selection
from jsleep.models.feature_nets import FeatureClassifier
from jsleep.models.layers import MOMENTUM
from jsleep.systems import frft_figures
from jsleep.training import baselines
from jsleep.training.batches import Lanes, Shuffled
from jsleep.training.dataset import Dataset, Examples
from jsleep.training.forward import FITTED
from jsleep.training.panels import Panel
from jsleep.training.system import Inspection, Phase, Source, Split, System
from jsleep.training.trees import PyTree

_FS = 100
_MASS_CHANNEL = "F4-EOG (left)"
_ORDERS = (0.1, 0.3, 0.5, 0.6)
_TENTHS = tuple(round(0.1 * i, 1) for i in range(1, 11))

# (data, folds, channel, features, orders, classifier, first fold only): table, accuracy, macro-F1, kappa
_MASS = ("mass-ss3", 31, _MASS_CHANNEL, "selected", (*_ORDERS, 0.7))
_PUBLISHED = {
    ("sleep-edf-20", 20, "Fpz-Cz", "all", _TENTHS, "bilstm", False): (5, 0.6641, 0.5787, 0.5289),
    ("sleep-edf-20", 20, "Fpz-Cz", "selected", _ORDERS, "bilstm", False): (6, 0.8161, 0.7466, 0.7468),
    ("sleep-edf-20", 20, "Fpz-Cz", "plain", (), "bilstm", False): (7, 0.8060, 0.7406, 0.7352),
    ("sleep-edf-20", 20, "Pz-Oz", "selected", _ORDERS, "bilstm", False): (8, 0.8064, 0.7317, 0.7318),
    (*_MASS, "bilstm", False): (9, 0.8428, 0.7778, 0.7666),
    (*_MASS, "mlp", True): (10, 0.757, 0.719, 0.67),
    (*_MASS, "knn", True): (10, 0.795, 0.676, 0.68),
    (*_MASS, "svm", True): (10, 0.836, 0.738, 0.75),
    (*_MASS, "forest", True): (10, 0.829, 0.731, 0.74),
    (*_MASS, "bilstm", True): (10, 0.868, 0.801, 0.80),
}
_CHOOSE_THE_TABLE = ("folds", "features", "orders", "classifier", "first_fold_only")
# Table 5's trial came before the screening, and had a larger network.
ALL_FEATURES: Mapping[str, Any] = {
    "features": "all",
    "hidden": 256,
    "anova_alpha": 1.0,
    "max_correlation": 1.0,
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class FrftBilstm(Config):
    """The paper's settings for Sleep-EDF, and the additions in `paper_values`.

    Attributes:
      first_fold_only: train and test one fold alone, as the paper's Table 10 does.
      band: the edges of the band-pass filter, in Hz.
      zero_phase: filter forwards and backwards.
      features: selected (83), plain (67), all (737), or fractional (the 67 of each order alone).
      orders: the FRFT orders. By default the paper's for these features and this channel.
      anova_alpha: a feature is dropped if its ANOVA's p-value in the training fold is above this.
      max_correlation: of two features that correlate more than this, one is dropped.
      classifier: bilstm, or a baseline: birnn, mlp, knn, svm or forest. The last three leave no model.
      hidden: the recurrent units in each direction.
      dropout: the share of their outputs that is dropped in training.
      lanes: the pieces that a night is cut into, which make a batch.
      sequence_length: the epochs of each lane in one step.
      shuffle_nights: take the nights in a new order in each pass.
      norm_statistics: what the batch norm predicts with: training, the mean over the training fold; night, the
        statistics of the night that is staged; or running, the paper's, which follows the last few nights.
      late_rate_factor: multiplies the learning rate in the second half of training.
      weight_decay: the strength of the L2 penalty.
      clip_norm: the largest norm of a gradient.
    """

    name: ClassVar[str] = "frft_bilstm"
    quick: ClassVar[Mapping[str, Any]] = {"folds": 8, "epochs": 40, "learning_rate": 1e-3}
    tiny: ClassVar[Mapping[str, Any]] = {"hidden": 4, "lanes": 2, "sequence_length": 8}
    paper_values: ClassVar[Mapping[str, Any]] = {"shuffle_nights": False, "norm_statistics": "running"}
    added_fields: ClassVar[Mapping[str, Any]] = {"norm_statistics": "running"}

    folds: int = 20
    first_fold_only: bool = False
    band: tuple[float, float] = (0.5, 35.0)
    zero_phase: bool = False
    features: Literal["selected", "plain", "all", "fractional"] = "selected"
    orders: tuple[float, ...] = ()
    anova_alpha: float = 0.05
    max_correlation: float = 0.98

    classifier: Literal["bilstm", "birnn", "mlp", "knn", "svm", "forest"] = "bilstm"
    hidden: int = 64
    dropout: float = 0.5
    lanes: int = 10
    sequence_length: int = 25
    shuffle_nights: bool = True
    norm_statistics: Literal["running", "training", "night"] = "training"

    epochs: int = 100
    learning_rate: float = 5e-5
    late_rate_factor: float = 0.1
    weight_decay: float = 1e-4
    clip_norm: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive(
            "hidden", "lanes", "sequence_length", "clip_norm", "anova_alpha", "max_correlation"
        )
        self.require_positive("late_rate_factor")
        self.require_fraction("dropout", "weight_decay")
        if not 0 < self.band[0] < self.band[1] < _FS / 2:
            raise InputError(
                f"band must be two rising frequencies between 0 and {_FS // 2} Hz, not {self.band}."
            )
        if self.features == "fractional" and not self.orders:
            raise InputError("features=fractional needs an order, such as --set=orders=0.5.")
        if self.norm_statistics == "night" and self.classifier not in ("bilstm", "birnn"):
            raise InputError(
                f"norm_statistics=night needs bilstm or birnn, whose batches hold one night, not {self.classifier}."
            )
        if self.init_from and self.classifier in ("knn", "svm", "forest"):
            raise InputError(
                f"classifier={self.classifier} has no weights to fine-tune. Leave out --init_from."
            )

    def preferred_channels(self) -> Sequence[Sequence[str]]:
        return [["Fpz-Cz"], [_MASS_CHANNEL]]

    def build(self, source: Source) -> System:
        if source.feature_names is None and len(source.channels) != 1:
            raise InputError(f"frft_bilstm takes one channel, not {len(source.channels)}: {source.channels}.")
        is_paper = self.protocol == "paper"
        is_network = self.classifier in ("bilstm", "birnn", "mlp")
        orders = self._orders(source)
        names = source.feature_names or features.frft_feature_names(orders=orders, kind=self.features)
        return System(
            fs=_FS,
            inputs=functools.partial(self._inputs, orders),
            input_settings={
                "band": self.band,
                "zero": self.zero_phase,
                "kind": self.features,
                "orders": orders,
            },
            subsample=self._whole_batches if is_paper else None,
            whole_nights=not is_paper,
            split=Split(test=1 / self.folds if self.first_fold_only else 0.0),
            phases=(self._phase(),) if is_network else (),
            estimator=None if is_network else self._estimate,
            panels=functools.partial(self._panels, names),
            feature_groups={} if source.feature_names else fractional.feature_groups(names),
            published=functools.partial(self._published, source, orders),
        )

    def _orders(self, source: Source) -> tuple[float, ...]:
        """Unless set, the paper's for these features and this channel."""
        if self.orders or self.features == "plain":
            return () if self.features == "plain" else self.orders
        if self.features == "all":
            return _TENTHS
        return (*_ORDERS, 0.7) if source.channels == (_MASS_CHANNEL,) else _ORDERS

    def _inputs(self, orders: tuple[float, ...], night: Night | FeatureTable) -> np.ndarray:
        if isinstance(night, FeatureTable):
            return night.features
        band_pass = transforms.butterworth(1, self.band, _FS, "bandpass")
        filtered = nightly.filter_night(night.signals, band_pass, zero_phase=self.zero_phase)
        extract = functools.partial(features.frft_features, orders=orders, kind=self.features)
        return nightly.map_epochs(extract, filtered[:, 0], threads=True)

    def _whole_batches(self, dataset: Dataset, _: np.random.Generator) -> np.ndarray:
        """The paper drops what is left of a night after its last full batch."""
        kept = np.zeros(len(dataset.labels), bool)
        for night in dataset.by_night(np.flatnonzero(dataset.labels >= 0)):
            kept[night[: len(night) - len(night) % (self.lanes * self.sequence_length)]] = True
        return kept

    def _screen(self, examples: Examples) -> dict[str, np.ndarray]:
        return {
            "kept": selection.screen(
                examples.inputs(), examples.labels, self.anova_alpha, self.max_correlation
            )
        }

    def _fit(self, examples: Examples) -> dict[str, np.ndarray]:
        if self.norm_statistics != "night":
            return self._screen(examples)
        nights = [examples.dataset.inputs.take(rows, axis=0) for rows in examples.nights()]
        return self._screen(examples) | night_statistics.stage_profiles(nights, examples.labels, len(STAGES))

    def _phase(self) -> Phase:
        def optimizer(rate: Any) -> Any:
            import optax

            def decayed(params: Any) -> Any:
                return jax.tree.map_with_path(lambda path, _: path[0].key != "norm", params)

            decay = optax.add_decayed_weights(self.weight_decay, decayed)
            return optax.chain(optax.clip_by_global_norm(self.clip_norm), decay, optax.adam(rate))

        lanes = Lanes(self.lanes, self.sequence_length, self.shuffle_nights)
        return Phase(
            name=self.classifier,
            network=FeatureClassifier(
                n_classes=len(STAGES),
                kind=self.classifier,  # type: ignore[arg-type]
                hidden=self.hidden,
                dropout=self.dropout,
                dtype=jnp.dtype(self.precision),
                momentum=MOMENTUM if self.norm_statistics == "running" else 1.0,
            ),
            batches=Shuffled(self.lanes * self.sequence_length) if self.classifier == "mlp" else lanes,
            epochs=self.epochs,
            optimizer=optimizer,
            rate=lambda done, _: self.learning_rate * jnp.where(done < 0.5, 1.0, self.late_rate_factor),
            fit=self._fit,
            # Zeroed rather than removed, so that every fold has the same shapes.
            project=lambda fitted, inputs: jnp.where(fitted["kept"][None, None], inputs, 0),
            mean_statistics=self.norm_statistics != "running",
            adapt=_with_own_statistics if self.norm_statistics == "night" else None,
            adaptation_rounds=4,
        )

    def _estimate(self, train: Examples, test: np.ndarray) -> np.ndarray:
        kept = self._screen(train)["kept"]
        kind: Any = self.classifier
        return baselines.fit_and_predict(
            kind, train.inputs()[:, kept], train.labels, test[:, kept], len(STAGES), self.seed
        )

    def _published(self, source: Source, orders: tuple[float, ...], cohort: str) -> dict[str, Any] | None:
        channel = source.channels[0] if source.channels else ""
        channel = next((c for c in ("Fpz-Cz", "Pz-Oz") if channel and data.same_channel(c, channel)), channel)
        key = (cohort, self.folds, channel, self.features, orders, self.classifier, self.first_fold_only)
        if self.protocol != "paper" or not self.trim_wake or key not in _PUBLISHED:
            return None
        table, accuracy, macro_f1, kappa = _PUBLISHED[key]
        settings = {name: getattr(self, name) for name in _CHOOSE_THE_TABLE}
        return {
            "settings": settings | (dict(ALL_FEATURES) if table == 5 else {}),
            "source": f"You et al. 2022, Table {table}",
            "accuracy": accuracy,
            "macro_f1": macro_f1,
            "kappa": kappa,
        }

    def _panels(self, names: Sequence[str], inspection: Inspection) -> list[Panel]:
        fitted = inspection.fitted.get(self.classifier) or map(self._screen, inspection.training)
        panels = [*frft_figures.distributions(names, inspection.dataset)]
        if self.classifier in ("bilstm", "birnn"):
            panels += frft_figures.activations(self.classifier, inspection)
        kept = [own["kept"] for own in fitted]
        return [*panels, *frft_figures.screening(names, inspection.training, kept, self.anova_alpha)]


def _with_own_statistics(variables: PyTree, night: np.ndarray, probabilities: np.ndarray) -> PyTree:
    """The batch norm is the first layer, so its statistics are those of the features that were kept."""
    fitted, trained = variables[FITTED], variables["batch_stats"]["norm"]
    kept = nightly.only(probabilities.any(axis=1), night, 0) * fitted["kept"][None]
    mean, var = night_statistics.balanced_moments(
        kept, probabilities, fitted, (trained["mean"], trained["var"])
    )
    return {**variables, "batch_stats": {"norm": {"mean": mean, "var": var}}}


EXPERIMENT = FrftBilstm()
