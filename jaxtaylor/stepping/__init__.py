"""The loop over steps, with its control, outputs, stops and events.

Each pass of the loop makes one move: a step, or a jump of the state. A search that is never
differentiated settles what the move is, and records it in a `Move`. The functions in `equations`
and `jumps` then carry it out; they are differentiable, and the adjoint sweep runs them again.
"""
