"""The dashboard of one run."""

from grafana_foundation_sdk.builders.dashboard import Dashboard, QueryVariable, Row
from grafana_foundation_sdk.builders.timeseries import Panel
from grafana_foundation_sdk.models.dashboard import VariableRefresh, VariableSort

from deploy.grafana.panels import SOURCE, board, graph, tile
from monitor_service import Status
from monitor_service.report.words import naming
from monitor_service.server.run_metrics import READING_FAMILIES

UID = "gibbs-run"
_MEET = "The starts meet once they are forgotten."
_UNSEEN = "A slower mode that is too faint to see is not excluded."

# A name is arbitrary text, and no Grafana format escapes all that can end one of PromQL's strings. So a query never
# holds the name itself, only its percent-encoded form.
_THIS_RUN = 'and on (run) gibbs_monitor_run_name{encoded="${run:percentencode}"}'


def _series(name: str, *matchers: str) -> str:
    return f"gibbs_monitor_{name}" + (f"{{{', '.join(matchers)}}}" if matchers else "")


def _value(name: str, *matchers: str, by: str = "run") -> str:
    """Several replicas may serve one run."""
    return f"max by ({by}) ({_series(name, *matchers)} {_THIS_RUN})"


def _rate(name: str) -> str:
    return f"max by (run) (rate({_series(name)}[$__rate_interval]) {_THIS_RUN})"


def _moment(moment: str) -> dict[str, str]:
    mean, target, half = (_value(f"moment{part}", f'moment="{moment}"') for part in ("", "_target", "_half_width"))
    return {"estimate": mean, "low": f"{mean} - {half}", "high": f"{mean} + {half}", "target": target}


def _by_rung(reading: str, family: str) -> Panel:
    queries = {"{{start}}, depth {{depth}}": _value(f"rung_{family}", by="run, depth, start")}
    return graph(f"{naming(reading, Status()).title} by depth and start", _MEET, queries)


def one_run() -> Dashboard:
    runs = (
        QueryVariable("run")
        .label("Run")
        .datasource(SOURCE)
        .query("label_values(gibbs_monitor_run_info, run)")
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )
    decision = {"stop": f"{_value('decision')} == 1", "continue": f"{_value('decision')} == 0"}
    tolerance = {"tolerance": _value("tolerance")}
    radii = {"R_Λ": _value("outer_radius"), "distance": _value("distance"), **tolerance}
    acceptance = {
        "whole run": _value("acceptance_rate"),
        "recent": f"{_rate('events_total')} / ({_rate('steps_total')} > 0)",
    }
    forecast = {"{{bound}}, in {{unit}}": _value("forecast_remaining", by="run, bound, unit")}
    warnings = {"{{code}}": _value("warning", by="run, code")}
    depths = {"advised": _value("advised_depth_steps"), "sufficient": _value("sufficient_depth_steps")}
    rung_radii = {"depth {{depth}}": _value("rung_outer_radius", by="run, depth"), **tolerance}
    rung_distances = {"depth {{depth}}": _value("rung_distance", by="run, depth"), **tolerance}
    next_start = {"{{start}}": _value("advised_start", by="run, start")}
    beta = {"{{bound}}": _value("beta", by="run, bound"), "target": _value("beta_target")}
    energy = {"{{bound}}": _value("energy", by="run, bound")}
    observables = {"{{name}}, {{bound}}": _value("observable", by="run, name, bound")}
    by_rung = {"{{name}}: {{start}}, depth {{depth}}": _value("rung_observable", by="run, name, depth, start")}
    time = {"{{bound}}": _value("relaxation_time_steps", by="run, bound")}
    fitted = {"error {{error}}, {{bound}}": _value("relaxation_depth_steps", by="run, error, bound")}
    no_fit = {"{{reason}}": _value("relaxation_no_fit", by="run, reason")}
    slower = {"{{name}}": _value("relaxation_slower", by="run, name")}
    dashboard = (
        board("Gibbs monitor: one run", UID)
        .with_variable(runs)
        .with_row(Row("Verdict"))
        .with_panel(tile("Decision", decision, words=True))
        .with_panel(tile("Reason", {"{{reason}}": _value("reason", by="run, reason")}, words=True))
        .with_panel(tile("Warnings", warnings, words=True).span(8))
        .with_panel(tile("Events", {"events": _value("events_total")}))
        .with_panel(tile("Implied β", {"β": _value("implied_beta")}, empty="only when off target"))
        .with_panel(graph("R_Λ and the tolerance", "A run passes once R_Λ is below it.", radii, log=True, width=16))
        .with_panel(graph("Forecast", "What the run is likely to need still.", forecast))
        .with_row(Row("Temperature and energy"))
        .with_panel(tile("Goal", {"{{goal}}": _value("goal", by="run, goal")}, words=True).span(8))
        .with_panel(tile("Next shots from", next_start, words=True).span(8))
        .with_panel(tile("Heating by noise, a step", {"heating": _value("heating_per_step")}).span(8))
        .with_panel(graph("β that the record reads", "With its interval.", beta, width=12))
        .with_panel(graph("Energy", "With its interval. A ledger that leaks gives none.", energy, width=12))
    )
    for reading, family in READING_FAMILIES.items():
        dashboard.with_panel(_by_rung(reading, family))
    return (
        dashboard.with_panel(graph("Observables", "Every further reading, with its interval.", observables, width=12))
        .with_panel(graph("Observables by depth and start", _MEET, by_rung, width=12))
        .with_row(Row("Relaxation"))
        .with_panel(tile("Why there is no fit", no_fit, words=True).span(12))
        .with_panel(tile("Observables slower than the fit", slower, words=True).span(12))
        .with_panel(graph("Relaxation time, a fit", f"In steps, with its interval. {_UNSEEN}", time, width=12))
        .with_panel(graph("Fitted depths", f"For 5%, 1% and 0.1% of the first gap. {_UNSEEN}", fitted, width=12))
        .with_row(Row("Record"))
        .with_panel(graph("Mean of ω", "With its Bonferroni interval. The target is C.", _moment("first")))
        .with_panel(graph("Mean of (ω − C)³", "With its Bonferroni interval. The target is 0.", _moment("third")))
        .with_panel(graph("mESS", "The multivariate effective sample size.", {"mESS": _value("mess")}))
        .with_panel(graph("Event rate", "Events stored per second.", {"events": _rate("events_total")}, unit="cps"))
        .with_panel(graph("Acceptance rate", "Events per sampler step.", acceptance, unit="percentunit"))
        .with_panel(graph("Warnings over time", "1 while a warning stands.", warnings))
        .with_row(Row("Ensemble"))
        .with_panel(tile("Advice", {"{{advice}}": _value("advice", by="run, advice")}, words=True).span(8))
        .with_panel(tile("Depth, in steps", depths).span(8))
        .with_panel(tile("Stored", {"shots": _value("shots_total"), "groups": _value("groups_total")}).span(8))
        .with_panel(graph("R_Λ by rung", "More shots narrow a rung's region.", rung_radii, log=True, width=12))
        .with_panel(graph("Distance by rung", "More depth brings it down.", rung_distances, log=True, width=12))
    )
