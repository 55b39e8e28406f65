import pytest

from monitor_service import InvalidInputError, RunConfig, read_config, write_config
from monitor_service.cli import rule_settings

SAVED = RunConfig(beta=2, sigma_e=0.5, tolerance=0.003, calibrated_covariance=((1, 3), (3, 15)), rate="metropolis")


def test_a_saved_configuration_comes_back_and_flags_come_first(tmp_path):
    write_config(SAVED, tmp_path / "c.json")
    assert read_config(tmp_path / "c.json") == RunConfig(**rule_settings(tmp_path / "c.json")) == SAVED
    changed = RunConfig(**rule_settings(tmp_path / "c.json", center=1.0, ensemble=True))
    assert (changed.target_center, changed.tolerance, changed.time_uniform) == (1, 0.003, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 4, "config": {}}', "version 4"),
        ('{"beta": 1}', "must be"),
        ('{"version": 1, "config": {"center": 0, "tolerence": 1}}', "tolerence is not a setting"),
        ("beta = 1", "not JSON"),
    ],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(InvalidInputError, match=rf"c\.json.*{message}"):
        read_config(tmp_path / "c.json")
