"""Writes the dashboards' JSON: `make dashboards`."""

from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.all_runs import all_runs
from deploy.grafana.one_run import one_run

FOLDER = Path(__file__).parent / "dashboards"


def rendered() -> dict[str, str]:
    """Each file's text, by its name."""
    encoder = JSONEncoder(sort_keys=True, indent=2, ensure_ascii=False)
    texts = {}
    for builder in (all_runs(), one_run()):
        dashboard = builder.build()
        # Links to a panel use its id, which Grafana would otherwise assign at each load.
        for number, panel in enumerate(dashboard.panels or (), 1):
            panel.id_val = number
        texts[f"{dashboard.uid}.json"] = encoder.encode(dashboard) + "\n"
    return texts


if __name__ == "__main__":
    for name, text in rendered().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
