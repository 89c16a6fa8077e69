"""How good a channel estimate is. docs/scores.md says what the numbers mean, and how far they can be trusted.

A burst's grid has a row i for each OFDM symbol and a column k for each used subcarrier:

    grid[i, k] = H[i, k] sent[i, k] exp(j θ[i, k]) + noise

H is the channel, and θ is the phase error that synchronisation left. An estimate is scored against H alone. A waveform
for fast flat fading has a *gain* for each sample in place of a response for each subcarrier.

Read the modules in this order:

1. `scorer` runs the estimators on one burst, and scores them with the modules of 2 to 5.
2. `nmse` defines an estimate's error, and `sync_errors` defines θ.
3. Over the air nobody knows H. `known_data` fits H and θ to the sent data by least squares, with `polynomials` in time.
   `reference` smooths that fit to score a single burst. `unbiased` uses it unsmoothed, for the mean of a run.
4. In a simulation H is known. `truth` computes it, and `truth_timing` moves it to the receiver's timing and phase.
5. `symbols` gives the EVM and the bit errors, and `caveats` the warnings, one of which comes from `clipping`.
6. `scoreboard` sums up a run, with `intervals`, `ranking` and `median`.
7. `error_curves` splits one burst's errors by subcarrier and by symbol, and `breakdown` averages those over a run.

`rows` holds the array routines that they share.
"""
