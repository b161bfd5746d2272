"""What the author of a case should know before it runs."""

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.exponent import ExponentCase
from rfbm_hpc.deck.pilot import time_step_warnings
from rfbm_hpc.geometry.shapes.mask.cuts import cut_through_medulla
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.noise.splitting import variance_bound


def warnings(case: Case) -> list[str]:
    """Return the sentences that `check` and the start of a run print as warnings."""
    if isinstance(case, ExponentCase):  # the solver's errors cover its steps and its start
        return []
    end_points = case.wall.tests_end_points
    found = case.domain.warnings(case.system.step_size, end_points)
    if (share := case.noise.rounding_share(case.run.steps)) > 1e-4:
        found.append(
            f"single-precision noise raises a free walk's mean square by a share of {share:.1e} "
            f"at the last step; fewer steps or a larger alpha lower that"
        )
    if case.noise.method == "tree" and (bound := variance_bound(case.noise.alpha)) > 1e-3:
        found.append(
            f"at alpha = {case.noise.alpha:g} the tree noise's sums have the right variance only "
            f"within {bound:.1%}; from alpha = 0.6 up it is within 0.1%"
        )
    for name, measure in case.measures.items():
        found += [f"{name}: {warning}" for warning in measure.warnings(case.plans[name])]
    if case.method.together > 1 and (groups := case.run.particles // case.method.together) < 8:
        found.append(
            f"the errors come from the scatter between groups, and there "
            f"{'is one, so they are NaN' if groups == 1 else f'are only {groups}, so they are rough'}"
            f"; run.particles = {8 * case.method.together} gives eight"
        )
    if reason := case.system.why_unconfined():
        found.append(f"force.potential does not confine, so there is no stationary state: {reason}")
    return found + _closed_cut(case) + time_step_warnings(case) + _early_windows(case)


def _closed_cut(case: Case) -> list[str]:
    """Warn if an atlas cuts the brain off above the spinal cord, and that cut reflects the fibres."""
    if not isinstance(mask := case.domain, Mask) or case.wall.absorbs or case.wall.patch:
        return []
    if (box := cut_through_medulla(mask.pixels)) is None:
        return []
    return [
        f"{mask.file} ends in a cut through the medulla, where fibres gather as at a real surface. "
        f'To let them leave, add to [wall]: patch = {{name = "spinal cord", rule = "absorbing", '
        f"box = {box}}}"
    ]


def _early_windows(case: Case) -> list[str]:
    """Warn of windows that lie before the stationary state.

    Snapshots, and a window from step 0, are meant to show the approach to it, and get no warning.
    """
    names: dict[str, list[str]] = {}
    for name, plan in case.plans.items():
        first, last = max(int(plan.rows.start[0]), 0), int(plan.rows.stop[0])
        if (
            first
            and not plan.layout.has_step_axis
            and (warning := case.system.too_early(first, last))
        ):
            names.setdefault(warning, []).append(name)
    return [f"{', '.join(early)}: {warning}" for warning, early in names.items()]
