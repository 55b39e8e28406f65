"""What an ensemble's record reads, for each start and rung. A new reading is a `Meter`, and one entry in `METERS`."""

from monitor_service.rule.readings.heat import CurrentMeter, EnergyMeter
from monitor_service.rule.readings.meter import Meter, ObservableMeter
from monitor_service.rule.readings.thermometer import Thermometer

METERS: list[type[Meter]] = [Thermometer, EnergyMeter, CurrentMeter, ObservableMeter]
