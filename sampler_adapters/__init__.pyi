"""The public API. Each name is imported when it is first used."""

from .driver import drive as drive
from .driver import follow_advice as follow_advice
