import subprocess
import sys

IMPORT_EACH_FIRST = """
import importlib, pkgutil, sys
import sampler_adapters
from sampler_adapters.extras import MissingExtraError

for name in [module.name for module in pkgutil.walk_packages(sampler_adapters.__path__, "sampler_adapters.")]:
    for loaded in [loaded for loaded in sys.modules if loaded.startswith("sampler_adapters")]:
        del sys.modules[loaded]
    try:
        module = importlib.import_module(name)
    except MissingExtraError:
        continue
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
