"""The methods that a study can name, each with the class of its `[method]` table."""

from smud_ray.settings.base import Settings
from smud_ray.settings.pooled import PooledSettings
from smud_ray.settings.windowed import WindowedSettings

DEFAULT = "pooled"
METHOD_SETTINGS: dict[str, type[Settings]] = {
    "pooled": PooledSettings,
    "windowed": WindowedSettings,
}
