"""Between the trials of a simulated experiment: forecast, then update. Prints the latencies."""

import time

import numpy as np

import cornn_lightning as cornn
from cornn_lightning.datamodules import ChaoticDataModule
from cornn_lightning.evaluation.metrics import pooled_r2, weight_correlation

N_NEURONS, FIRST_FRAMES, N_TRIALS, TRIAL_FRAMES, HORIZON = 300, 1500, 30, 100, 10

brain = ChaoticDataModule(
    N_NEURONS, FIRST_FRAMES + N_TRIALS * TRIAL_FRAMES, conversion_noise=1e-3, conversion_noise_kind="poisson"
)
stream, milliseconds = brain.activity[0], {"fit": [], "forecast": [], "update": []}


def timed(name, function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    milliseconds[name].append(1e3 * (time.perf_counter() - began))
    return result


model = timed("fit", cornn.fit, stream[:FIRST_FRAMES], alpha=0.1, normalize=False, verbose=False)
correlations = [float(weight_correlation(model.recurrent_weight, brain.true_weight))]
for number, trial in enumerate(stream[FIRST_FRAMES:-1].split(TRIAL_FRAMES), start=1):
    # A controller would act on this forecast, which is made before the model has seen the trial.
    forecast = timed("forecast", model.simulate, trial[0], n_steps=HORIZON)
    timed("update", model.partial_fit, trial)
    correlations.append(float(weight_correlation(model.recurrent_weight, brain.true_weight)))
    if number % 5 == 0:
        r2 = pooled_r2(forecast[-1].unsqueeze(1), trial[HORIZON].unsqueeze(1))
        print(f"trial {number:2}: forecast R2 {r2:.3f}, weight correlation {correlations[-1]:.3f}")

for name, times in milliseconds.items():
    print(f"{name:8} median {np.median(times):7.1f} ms, longest {max(times):7.1f} ms")
