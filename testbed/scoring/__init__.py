"""How good an estimate is. Start at `scorer`; docs/scores.md explains the method.

1. The reference is the `truth` of a simulation, or else a fit to the burst's known data (`reference`). That fit removes
   what synchronisation left (`ramps`, `common_phase`), and follows each carrier in time (`polynomials`).
2. `nmse` measures an estimate's distance from the reference, and `unbiased` corrects that for the noise that they
   share. `symbols` gives the EVM and the bit errors, and `span` a warning about too few taps.
3. `scoreboard` sums up a run, with `intervals`, `ranking` and `median`. `breakdown` does so by carrier and by symbol.
"""
