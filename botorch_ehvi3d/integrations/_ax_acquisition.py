"""Lets Ax use our maximiser, and leave the exact criteria where boxes are too slow."""

from typing import Any

from ax.generators.torch.botorch_modular.acquisition import Acquisition
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from botorch_ehvi3d.criteria.classes.directional import qLogPolarEHVI
from botorch_ehvi3d.criteria.classes.trust_region import gen_candidates_trust_region
from botorch_ehvi3d.geometry.directions import uniform_directions
from botorch_ehvi3d.geometry.local_bounds import TooManyBoxesError

# With more boxes, over all sampled fronts, a trial would take tens of seconds.
_AFFORDABLE_BOXES = 50_000
# Up to here the boxes grow only in proportion to the front.
_FEW_OBJECTIVES = 3
# Too few for an accurate value, but enough to rank candidates.
_NUM_DIRECTIONS = 256
_RAW_SAMPLES_AT_ONCE = 1024


class BoxesOrDirections(Acquisition):
    """Builds the criterion that was asked for or, past a limit, `qLogPolarEHVI`."""

    def optimize(
        self, n: int, search_space_digest: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """A continuous space gets our maximiser, unless the user has set options."""
        if not (
            search_space_digest.discrete_choices
            or args
            or kwargs.get("optimizer_options")
        ):
            kwargs["optimizer_options"] = {
                "gen_candidates": gen_candidates_trust_region,
                # The criteria bound their own memory, so Ax need not split the samples.
                "options": {"init_batch_limit": _RAW_SAMPLES_AT_ONCE},
            }
        return super().optimize(n, search_space_digest, *args, **kwargs)

    def _construct_botorch_acquisition(
        self,
        botorch_acqf_class: type[AcquisitionFunction],
        botorch_acqf_options: dict[str, Any],
        model: Model,
    ) -> AcquisitionFunction:
        build = super()._construct_botorch_acquisition
        options = botorch_acqf_options
        m = len(self._objective_weights)
        if m <= _FEW_OBJECTIVES or "max_boxes" in options:
            return build(botorch_acqf_class, options, model)
        # The later points of a batch sample many fronts, and that must fit too.
        is_single = (self.n or 1) == 1
        try:
            limited = {**options, "max_boxes": _AFFORDABLE_BOXES}
            acqf = build(botorch_acqf_class, limited, model)
            if not is_single and self.X_observed is not None:
                acqf.set_X_pending(self.X_observed[: self.n])
        except TooManyBoxesError:
            shared = {key: options[key] for key in options.keys() & {"fast_posterior"}}
            shared["directions"] = uniform_directions(m, _NUM_DIRECTIONS, seed=0)
            return build(qLogPolarEHVI, shared, model)
        return acqf if is_single else build(botorch_acqf_class, options, model)
