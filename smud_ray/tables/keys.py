"""Where in the study the keys stand that a message of the reader offers as its cure."""

from smud_ray.settings.layout import Layout
from smud_ray.settings.observations import OutputFormat

OUTPUT_FORMAT = "[model.output_format]"


def section(layout: Layout) -> str:
    """For keys that say how this table is written. The study's clock is under [observations]."""
    return OUTPUT_FORMAT if isinstance(layout, OutputFormat) else "[observations]"


def section_hint(layout: Layout) -> str:
    """The last sentence of a message that names such a key, but not its section."""
    return f" Such keys go under {OUTPUT_FORMAT}." * isinstance(layout, OutputFormat)
