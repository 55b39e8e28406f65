"""The experiments of Louloudis, Ibarrondo, Sanz and Berta, "Convergence monitoring of quantum Gibbs samplers".

`figures` needs matplotlib, so it is imported apart.
"""

from sampler_adapters.studies.reproduction.cases import Case, Design
from sampler_adapters.studies.reproduction.study_folder import Advance, run_study
from sampler_adapters.studies.reproduction.summary import Results, markdown

__all__ = ["Advance", "Case", "Design", "Results", "markdown", "run_study"]
