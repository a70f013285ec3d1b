"""The base of every table in a study."""

from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator
from pydantic_core import PydanticCustomError

from smud_ray.errors import suggest

# What other programs call our keys.
_ELSEWHERE = {
    "file": "path data csv filename",
    "separator": "sep delimiter delim",
    "header": "skip skiprows skip_rows",
    "footer": "skipfooter skip_footer",
    "missing": "na na_values nodata fill_value sentinel sentinels",
    "date_order": "dayfirst day_first",
    "timezone": "tz zone",
    "start": "begin t0 warmup warm_up spinup spin_up",
    "sigma": "sd std error",
    "guess": "initial init start x0 value",
    "unit": "units",
    "distribution": "dist",
    "where": "filter select",
    "normal": "gaussian",
    "members": "samples particles ensemble_size",
}


class Settings(BaseModel):
    """A frozen table of settings. A validator's `ValueError` says what is wrong, and the cure."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def _takes_other_keys(cls, table: dict[str, Any]) -> bool:
        return False

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in table.items() if isinstance(table, dict) else ():
            items = value if isinstance(value, list) else [value]
            if key not in fields and cls._takes_other_keys(table):
                continue
            if key not in fields:
                meant = (ours for ours, theirs in _ELSEWHERE.items() if key in theirs.split())
                word = next((ours for ours in meant if ours in fields), str(key))
                problem = f"unknown key. {suggest(word, fields)}"
            elif bool in map(type, items) and "bool" not in str(fields[key].annotation):
                problem = (
                    "it takes no true or false. Give its value."  # Pydantic would take 1 or 0.
                )
            else:
                continue
            context = {"key": str(key), "problem": problem}
            raise PydanticCustomError("faulty_key", "{problem}", context)
        return table
