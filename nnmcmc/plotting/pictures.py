"""Drawing figures for a page. A figure that fails is left out, and the page says so."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple
from warnings import catch_warnings, filterwarnings

from nnmcmc.plotting.contents import ANSWER, Draw, Plot

DPI = 150  # Of the files.
SCREEN_DPI = 96
EXCUSED: tuple[type[Exception], ...] = (Exception,)


class Picture(NamedTuple):
    """A drawn figure. ``width`` is in a screen's pixels, and ``zoom`` is what the page's script redraws it from."""

    name: str
    title: str
    caption: str
    part: str
    png: bytes
    width: int
    zoom: str

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.png).decode()


@contextmanager
def excused(what: str, failures: list[str]) -> Iterator[None]:
    """Turn an error into a sentence among the ``failures``, so that it costs only its own piece of a page."""
    try:
        yield
    except EXCUSED as error:
        cause = " ".join(str(error).split())
        failures.append(f"{what} ({type(error).__name__}: {cause:.200}). The results are whole.")


def draw_all(plans: Iterable[Callable[[], Iterable[Plot]]], failures: list[str]) -> list[Picture]:
    """Draw the figures that each plan yields. Of two of one name, the first stays."""
    import matplotlib

    drawn: dict[str, Picture] = {}
    # A user's own settings may ask for TeX, to which a name is a program, or crop a figure, which moves its panels.
    style = matplotlib.rc_context({"text.usetex": False, "text.parse_math": True, "savefig.bbox": "standard"})
    with style, catch_warnings():
        filterwarnings("ignore", "Glyph .* missing from")
        for plan in plans:
            with excused("Some figures could not be drawn", failures):
                for name, title, caption, draw, *part in plan():
                    with excused(f'The figure "{title}" could not be drawn', failures):
                        if name not in drawn and (rendered := render(draw)):
                            drawn[name] = Picture(name, title, caption, part[0] if part else ANSWER, *rendered)
    return list(drawn.values())


def render(draw: Draw) -> tuple[bytes, int, str] | None:
    """Draw a figure, and return it as PNG, its width on a screen, and the contents of its sections and profiles."""
    from nnmcmc.plotting.zoom import packed_panels

    if (figure := draw()) is None:
        return None
    figure.set_dpi(DPI)
    figure.savefig(file := io.BytesIO(), format="png", dpi=DPI)
    return file.getvalue(), round(SCREEN_DPI * figure.get_figwidth()), packed_panels(figure)
