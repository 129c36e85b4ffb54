"""Other tests lower XLA's optimisation to compile sooner. This run is compiled as a user's is."""

import jax

import jsleep
from jsleep.systems.frft_bilstm import FrftBilstm
from tests.tiny import tiny, write_tables


def test_a_run_learns_with_the_shipped_compiler_options(shipped_options, tmp_path, monkeypatch):
    jit, compiled_with = jax.jit, []

    def recording_jit(function, **arguments):
        if arguments.get("donate_argnums"):  # A training step gives up its old state.
            compiled_with.append(arguments["compiler_options"])
        return jit(function, **arguments)

    monkeypatch.setattr(jax, "jit", recording_jit)
    # No other test has this width, so none has compiled the step already.
    config = tiny(FrftBilstm(), data=str(write_tables(tmp_path / "tables")), hidden=13)
    results = jsleep.run(jsleep.override(config, {"epochs": 8, "learning_rate": 0.03}), tmp_path / "run")
    assert results["kappa"] > 0.7
    assert compiled_with
    for options in compiled_with:
        assert options["xla_cpu_prefer_vector_width"] == 512
        assert not {"xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"} & set(options)
