"""The cache of compiled templates."""

import jinja2
import pytest

from jsleep.report import pages


@pytest.fixture
def template(monkeypatch, tmp_path):
    """Loads a template as a new process would."""
    monkeypatch.setenv("JSLEEP_CACHE", str(tmp_path / "cache"))
    return lambda: pages._environment.__wrapped__().get_template("manuscript.html")


def test_a_template_is_compiled_once(template, monkeypatch):
    expected = dir(template().module)
    monkeypatch.delattr(jinja2.Environment, "compile")
    assert dir(template().module) == expected


@pytest.mark.parametrize("kept", [0, 20, 200])
def test_a_damaged_cache_is_mended(template, tmp_path, kept):
    expected = dir(template().module)
    [file] = (tmp_path / "cache" / "templates").iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert dir(template().module) == expected
    assert file.stat().st_size > 200


def test_pages_need_no_cache(template, tmp_path):
    (tmp_path / "cache").write_text("A file, so that no folder can be made here.")
    assert template().name == "manuscript.html"
