"""Learning by a direct search on replays of the plant's own residuals."""

from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

from numpy.typing import ArrayLike

from tubegen.arrays import as_count
from tubegen.errors import ArgumentError
from tubegen.files.storage import require
from tubegen.learning.guard import Guard
from tubegen.learning.learner import Learner
from tubegen.learning.review import Proposal, Verdict
from tubegen.learning.safe_design import SafeDesign
from tubegen.learning.search import Search
from tubegen.problem.transitions import Transitions
from tubegen.runtime.controller import Controller

# A search that is late saves up no more than this many steps' budget.
_MOST_STEPS_SAVED = 1000


class ReplayLearning(Learner):
    """Starts from the plain rule, and now and then searches for better parameters on replays of its log.

    A search sees the older half of the log, and its result is kept only if a replay of the newer half shows a
    gain. It may spend `budget` solves for each step observed; with zero, this is the plain rule alone. With
    `background` it runs on a thread, or on your executor, and no step waits for it.
    """

    _KIND = "ReplayLearning"
    _executor: Executor | None

    def __init__(
        self,
        mpc: Controller,
        samples: ArrayLike | Transitions | None = None,
        cost: Any = None,
        seed: int | None = 0,
        *,
        design: SafeDesign | None = None,
        budget: int = 180,
        background: bool | Executor = False,
        threads: int = 1,
    ) -> None:
        if not (isinstance(background, bool) or hasattr(background, "submit")):
            raise ArgumentError("background must be True, False or a concurrent.futures.Executor")
        settings: dict[str, Any] = {
            "budget": budget,
            "background": background is not False,
            "threads": threads,
        }
        super().__init__(mpc, samples, seed, cost, design=design, **settings)
        self._executor = None if isinstance(background, bool) else background

    def wait(self) -> None:
        """Waits for a search in the background. What it finds reaches the controller at the next step."""
        if self._search is not None:
            self._search.exception()

    def _configure(self, design: SafeDesign | None, budget: int, background: bool, threads: int) -> None:  # type: ignore[override]
        self._require_parameters()
        super()._configure(0.0, None, design, 1, None)
        self._is_guarded, self._budget = True, as_count("budget", budget, least=0)
        self._in_background, self._threads = background, as_count("threads", threads)
        self._executor = None
        self._search: Future[Verdict] | None = None

    def _settings(self) -> dict[str, Any]:
        settings = {"budget": self._budget, "background": self._in_background, "threads": self._threads}
        return {"design": self._design, **settings}

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"stride": self._proposal.stride if self._proposal else 0.0}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        require(isinstance(stride := state["stride"], float) and 0 <= stride < 1e3)
        self._proposal = self._proposal and Proposal(self._proposal.parameters, stride=stride)

    def _review(self, guard: Guard) -> None:
        if self._search is not None and self._search.done():
            finished, self._search = self._search, None
            self._conclude(guard, finished.result())
        if self._search is not None or not (self._budget and guard.is_due and self.mpc.engine.tube_fits):
            return
        steps = min(guard.experience.count - guard.ledger.reviewed, _MOST_STEPS_SAVED)
        self._restate_proposal(guard)
        search = Search(self._budget * steps, int(self.rng.integers(2**31)), self._proposal)
        review = guard.review(self._running, threads=self._threads)
        if not self._in_background:
            self._conclude(guard, review.verdict(search))
            return
        executor = self._executor or ThreadPoolExecutor(1)
        self._search = executor.submit(review.verdict, search)
        if executor is not self._executor:
            executor.shutdown(wait=False)

    def _conclude(self, guard: Guard, verdict: Verdict) -> None:
        guard.conclude(verdict)
        self._proposal = verdict.proposal or self._proposal
        self.updates += verdict.is_kept
