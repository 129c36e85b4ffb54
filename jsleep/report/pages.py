"""Fills the templates. Every value is escaped, so names and header text stay text."""

import contextlib
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jsleep
from jsleep.files import cache_dir
from jsleep.report import wording

if TYPE_CHECKING:
    import jinja2


def render(template: str, **values: Any) -> str:
    page = _environment().get_template(template).render(version=jsleep.__version__, **values)
    return "\n".join(filter(None, map(str.strip, page.split("\n"))))


def fragment(macro: str, *values: Any) -> str:
    """A part of a page, by a macro of manuscript.html, which a template does not escape again."""
    return getattr(_environment().get_template("manuscript.html").module, macro)(*values)


@functools.cache
def _environment() -> "jinja2.Environment":
    import jinja2

    class Compiled(jinja2.FileSystemBytecodeCache):
        """Keeps compiled templates, as compiling takes longer than filling them. A cache that fails is ignored."""

        def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            with contextlib.suppress(Exception):  # A damaged file can raise any error.
                super().load_bytecode(bucket)

        def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
            with contextlib.suppress(OSError):
                Path(self.directory).mkdir(parents=True, exist_ok=True)
                super().dump_bytecode(bucket)

    # Jinja notices a change to a template, but not one to itself or to these settings.
    names = f"%s-{jsleep.__version__}-{jinja2.__version__}"
    environment = jinja2.Environment(
        bytecode_cache=Compiled(str(cache_dir() / "templates"), names),
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    for name in ("percent", "decimal", "minutes", "duration", "counted", "data_name"):
        environment.filters[name] = getattr(wording, name)
    return environment
