import numpy as np

from asn_sim import MetricName, Network, Truth, Unscorable, dsp, enhancer, metric, strategy


@strategy(workload=lambda microphones, k, options: (microphones, 1.0))
def uses_everything(network: Network, truth: Truth, *, by: MetricName = None, bins: dsp.Bins = 4):
    sketch, before = network.sketch(bins, 1.0), network.bytes
    heard = network.announce(0, lambda audio, rate: np.float16(dsp.trimmed(audio, rate).std()))
    levels = network.statistic(lambda rows, _, given: rows.std(axis=1) / given, heard, True)
    costs = network.statistic(lambda audio, _: dsp.cost_of_bin(sketch(audio)[:1], network.wpe))
    assert network.bytes > before and np.isfinite(truth.score([0, 1], by))
    return np.argsort(costs / levels)


@enhancer
def mixed(spectra, audio, sample_rate, wpe, usable, truth, *, share: float = 0.5):
    assert len(truth.clean) == audio.shape[1] and sample_rate == 8000
    causal = dsp.online_wpe(spectra, wpe, keep=0.99, usable=usable)
    return share * causal + (1 - share) * dsp.wpd(spectra, wpe, usable)


@metric(lower_is_better=True, title="level error", unit="dB", requires={"scipy": "scipy"})
def level_error(output, clean, sample_rate, transcript, *, power: int = 2):
    if not output.any():
        raise Unscorable("it is silent")
    return abs(20 * np.log10(output.std() / clean.std())) ** power, len(clean) / sample_rate
