"""Where a number is among measured bits."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=0)]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class BitField(Frozen):
    """A whole number that is measured at every step.

    Its bit k, from the least significant, at step s, from 0, is clbit `offset + s * stride + k` of a register.
    `stride` is `width` by default.
    """

    name: str = Field(description="The register's.")
    width: int = Field(default=1, ge=1, le=31)
    offset: Count = 0
    stride: Count | None = None

    def start(self, step: Any) -> Any:
        return self.offset + step * (self.width if self.stride is None else self.stride)
