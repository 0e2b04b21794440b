"""One chunk's value and gradient, on buffers that belong to one thread."""

from functools import partial

from bayeslm.likelihood.exponential import state_indices
from bayeslm.likelihood.fused import kernels, strip
from bayeslm.likelihood.fused.chain_tables import ChainTables
from bayeslm.likelihood.fused.memory import Buffers
from bayeslm.likelihood.fused.response_pass import ExitPass, ResponsePass
from bayeslm.likelihood.fused.tiles import Chunk, Strip, Tiles
from bayeslm.numerics.lanes import WIDTH, out_of_lanes
from bayeslm.type_names.arrays import Floats


class Workspace:
    """The arrays of one chunk.

    After ``smooth``, the E-step is in ``smoothed``, ``subject_loglik`` and the chain's tallies.
    """

    def __init__(self, chunk: Chunk, has_exits: bool, buffers: Buffers) -> None:
        self.chunk = chunk
        self.buffers = buffers
        self.space = space = chunk.chain.space
        self.chain = ChainTables(chunk, has_exits, buffers)
        self.passes: list[ResponsePass] = []
        self._exits: ExitPass | None = None
        for index, tiled in enumerate(chunk.responses):
            if tiled.exits is None:
                self.passes.append(ResponsePass(index, tiled, space, buffers))
            else:
                self._exits = ExitPass(index, tiled, space, buffers, self.chain)

        # The passes work on rows, which are cells, or kinds of cells if few cells differ.
        self._by_row = self.smoothed = self.passes[0].emission
        self._row_scale = self.log_scale = self.passes[0].log_scale
        if chunk.kinds is not None:
            n_steps = len(chunk.kinds) // WIDTH
            self.smoothed = buffers.view("smoothed", space.size, n_steps, WIDTH)
            self.log_scale = buffers.view("log_scale", n_steps, WIDTH)
        self._states = state_indices(space.size)
        self._flat_rows = self._by_row.reshape(space.size, -1)
        self._flat_cells = self.smoothed.reshape(space.size, -1)

        n_subjects = len(chunk.run.subjects)
        self._tile_loglik = buffers.view("subject_loglik", -(-n_subjects // WIDTH), WIDTH)
        self.subject_loglik = self._tile_loglik.ravel()[:n_subjects]
        if isinstance(chunk.arrangement, Tiles):
            self._forward_backward = self._pass_over_tiles(chunk.arrangement)
        else:
            self._forward_backward = self._pass_over_strip(chunk.arrangement)

    def _pass_over_tiles(self, tiles: Tiles) -> partial[float]:
        Q = self.space.n_nodes
        K = self.space.n_combined
        longest = int(tiles.starts[1])
        self.forward = self.buffers.view("forward", Q, longest, K + 1, WIDTH)
        # What every kernel that runs the forward pass takes first.
        self.forward_arguments = (
            state_indices(K),
            tiles.node_log_weights,
            tiles.starts,
            tiles.start_rows,
            self.chain.move_rows,
            self.chain.starts,
            self.chain.moves,
            self.smoothed.reshape(Q, K, -1, WIDTH),
            self.forward,
        )
        return partial(
            kernels.forward_backward,
            *self.forward_arguments,
            tiles.weight,
            self.log_scale,
            self.buffers.view("scratch", 2 * K + Q, WIDTH),
            self.chain.start_tally,
            self.chain.move_tally,
            self._tile_loglik,
        )

    def _pass_over_strip(self, arrangement: Strip) -> partial[float]:
        K = self.space.n_combined
        longest = int(arrangement.starts[1])
        return partial(
            strip.forward_backward,
            *arrangement,
            self.chain.starts,
            self.chain.moves,
            self._flat_cells,
            self.log_scale.ravel(),
            self.buffers.view("forward", longest, K + 1),
            self.buffers.view("scratch", 2, K),
            self.chain.start_tally,
            self.chain.move_tally,
            self.subject_loglik,
        )

    def emit(self) -> None:
        """Leave each cell's emission, up to a factor, in ``smoothed``."""
        for response in self.passes:
            response.emit()
        for response in self.passes[1:]:
            self._by_row *= response.emission
            self._row_scale += response.log_scale
        if self._exits is not None:
            self._exits.emit_into(self._by_row, self._row_scale)
        if self.chunk.kinds is not None:
            kernels.from_kinds(
                self._states,
                self.chunk.kinds,
                self._flat_rows,
                self._row_scale.ravel(),
                self._flat_cells,
                self.log_scale.ravel(),
            )

    def smooth(self) -> float:
        """The log-likelihood at ``buffers.values``, or NaN if this chunk needs the safe route."""
        self.emit()
        self.chain.fill()
        return self._forward_backward()

    def node_log_joint(self) -> Floats:
        """(subjects, nodes) each node's log weight and likelihood, less the emissions' scales.

        What is below the log of ``kernels.FLOOR`` may be overstated.
        """
        self.emit()
        self.chain.fill()
        shape = (len(self._tile_loglik), self.space.n_nodes, WIDTH)
        log_joint = self.buffers.view("log joint", *shape)
        kernels.forward_only(*self.forward_arguments, log_joint)
        return out_of_lanes(log_joint, len(self.subject_loglik))

    def smoothed_by_row(self) -> Floats:
        """The smoothed probabilities, summed into the rows of the passes."""
        if self.chunk.kinds is not None:
            kernels.into_kinds(self._states, self.chunk.kinds, self._flat_cells, self._flat_rows)
        return self._by_row

    def gradient(self) -> Floats:
        """The gradient at the point of the last ``smooth``."""
        self.buffers.gradient.fill(0.0)
        self.chain.pull_back()
        smoothed = self.smoothed_by_row()
        for response in self.passes:
            response.add_score(smoothed)
        if self._exits is not None:
            self._exits.add_score(smoothed)
        self.chain.add_score()
        return self.buffers.gradient.copy()
