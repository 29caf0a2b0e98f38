"""The kinds of value that the keys of a request or a config file take."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

Whole = Annotated[
    int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)
]
# MATLAB and LabVIEW send true as 1.
Flag = Annotated[bool, BeforeValidator(lambda x: bool(x) if x in (0, 1) else x)]
Array = Any  # checked by whatever uses it


class Keys(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)
