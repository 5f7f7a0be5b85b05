"""What the HTML pages share."""

import base64
import io

import jinja2
from matplotlib.figure import Figure

TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("hisadask.outputs.figures", "."), autoescape=True)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def embedded(figure: Figure) -> str:
    """A figure as the address of an image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
