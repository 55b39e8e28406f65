"""The three kinds of panel that the dashboards are made of. Each takes its PromQL by legend."""

from collections.abc import Mapping

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models.common import (
    BigValueColorMode,
    BigValueGraphMode,
    BigValueTextMode,
    DataSourceRef,
    ScaleDistribution,
)
from grafana_foundation_sdk.models.dashboard import DataTransformerConfig, DynamicConfigValue
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")


def _targets(queries: Mapping[str, str]) -> list[prometheus.Dataquery]:
    return [
        prometheus.Dataquery().datasource(SOURCE).ref_id(chr(ord("A") + at)).expr(query).legend_format(legend)
        for at, (legend, query) in enumerate(queries.items())
    ]


def graph(
    title: str, text: str, queries: Mapping[str, str], *, unit: str = "short", log: bool = False, width: int = 8
) -> timeseries.Panel:
    """The series `tolerance` and `target` are dashed, since the others are read against them."""
    scale = common.ScaleDistributionConfig()
    dashes = DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [10, 10]})
    return (
        timeseries.Panel()
        .title(title)
        .description(text)
        .datasource(SOURCE)
        .targets([target.range() for target in _targets(queries)])
        .unit(unit)
        .scale_distribution(scale.type(ScaleDistribution.LOG).log(10) if log else scale.type(ScaleDistribution.LINEAR))
        .legend(common.VizLegendOptions().show_legend(True))
        .override_by_regexp("/^(tolerance|target)$/", [dashes])
        .span(width)
        .height(8)
    )


def tile(title: str, queries: Mapping[str, str], *, words: bool = False, empty: str = "none") -> stat.Panel:
    """The present value or, with `words`, the legend. An instant query lets a warning that has passed go."""
    numbers = BigValueTextMode.VALUE if len(queries) == 1 else BigValueTextMode.VALUE_AND_NAME
    return (
        stat.Panel()
        .title(title)
        .datasource(SOURCE)
        .targets([target.instant() for target in _targets(queries)])
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .text_mode(BigValueTextMode.NAME if words else numbers)
        .color_mode(BigValueColorMode.NONE)
        .graph_mode(BigValueGraphMode.NONE)
        .unit("short")
        .no_value(empty)
        .span(4)
        .height(4)
    )


def run_table(title: str, columns: Mapping[str, str], *, in_words: Mapping[str, str], link: str) -> table.Panel:
    """A row per run, whose name links to the dashboard with the uid `link`.

    A column in `in_words` shows that label of its query, in place of the value.
    """
    names = {f"Value #{chr(ord('A') + at)}": name for at, name in enumerate(columns)}
    hidden = {field: True for field, name in names.items() if name in in_words}
    names = {in_words.get(name, field): name for field, name in names.items()}
    url = f"/d/{link}?var-run=${{__value.raw:percentencode}}&${{datasource:queryparam}}&${{__url_time_range}}"
    return (
        table.Panel()
        .title(title)
        .datasource(SOURCE)
        .targets([target.instant().format(PromQueryFormat.TABLE) for target in _targets(columns)])
        .with_transformation(DataTransformerConfig(id_val="merge", options={}))
        .with_transformation(
            DataTransformerConfig(
                id_val="organize", options={"excludeByName": {"Time": True} | hidden, "renameByName": names}
            )
        )
        .override_by_name("run", [DynamicConfigValue("links", [{"title": "Open this run", "url": url}])])
        .span(24)
        .height(9)
    )


def board(title: str, uid: str) -> dashboard.Dashboard:
    return (
        dashboard.Dashboard(title)
        .uid(uid)
        .tags(["gibbs-monitor"])
        .readonly()
        .refresh("10s")
        .time("now-1h", "now")
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    )
