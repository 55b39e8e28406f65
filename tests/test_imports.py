import re
import subprocess
import sys
from pathlib import Path

IMPORT_EACH_FIRST = """
import importlib, pkgutil, sys
import sampler_adapters
from sampler_adapters.extras import MissingExtraError

tried = {}
for name in [module.name for module in pkgutil.walk_packages(sampler_adapters.__path__, "sampler_adapters.")]:
    # Importing a module that its package imports is the same as importing the package.
    if name in tried.get(name.rpartition(".")[0], ()):
        tried[name] = tried[name.rpartition(".")[0]]
        continue
    for loaded in [loaded for loaded in sys.modules if loaded.startswith("sampler_adapters")]:
        del sys.modules[loaded]
    try:
        module = importlib.import_module(name)
    except MissingExtraError:
        continue
    tried[name] = set(sys.modules)
    for public in getattr(module, "__all__", ()):
        getattr(module, public)
"""


def test_the_rule_can_be_had_without_grpc():
    code = "import sys; from monitor_service import ChainRule, check_record; assert 'grpc' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr


def test_any_module_of_the_adapters_can_be_imported_first():
    done = subprocess.run([sys.executable, "-c", IMPORT_EACH_FIRST], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr


def test_only_the_table_of_goals_compares_a_goal_with_a_name():
    root, comparison = Path(__file__).parents[1], re.compile(r"""goal\b.{0,15}(==|!=| in) \(?["'](bal|temp|stea)""")
    sources = [path for package in ("monitor_service", "sampler_adapters") for path in (root / package).rglob("*.py")]
    assert comparison.search('if config.goal != "balance":')
    assert [path.name for path in sources if comparison.search(path.read_text(encoding="utf-8"))] == []
