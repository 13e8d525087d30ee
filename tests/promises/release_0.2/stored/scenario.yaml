version: 1
room:
  size:
  - between: [4.0, 4.5]
  - 3.5
  - 2.5
  absorption: 0.6
nodes:
  random: {count: 2, margin: 0.5}
  pattern: subcardioid
  facing: random
  microphones:
  - [-0.1, 0.0, 0.0]
  - [0.1, 0.0, 0.0]
sources:
- name: meeting
  pattern: omni
  facing: 0.0
  turns:
  - seconds: 1.0
    position: [1.0, 1.0, 1.6]
    name: anna
    files: [bundled]
  - seconds: 1.0
    position: [3.0, 2.5, 1.6]
    to: [3.0, 2.6, 1.6]
seed: 0
sample_rate: 8000
speech:
  files: [bundled]
  seconds: 4.0
  order: shuffled
  utterances: null
reference: {use: sparsest, of: input, bins: null, seconds: null, candidates: 10}
reselect: {every: 2.0}
strategies:
- use: uses_everything
  label: mine
  enhancer: {use: mixed, share: 0.25}
  by: null
  bins: 4
- use: auction
  label: auction
  enhancer: {use: online_wpe, keep: 0.996}
  bins: 4
  seconds: 4.0
k: [2]
selection: broadband
stft: {frame: 64, hop: 32}
wpe: {taps: 4, delay: 2, p: 0.5, iterations: 2, numerics: robust, alignment: samples, floor: null, loading: null,
  crossbands: 5}
network:
  codec: pcm16
  opus_kbps: null
  bandwidth_kbps: null
  latency: 0.0
  packet_loss: 0.0
  burst: null
  retries: 0
  skip_gaps: true
  clock_drift_ppm: 0.0
  start_offset: 0.0
  gain_db: 0.0
  synchronize: true
  failures: []
  medium: shared
  radio: {send_nj: 10.0, receive_nj: 19.0}
noise:
  sensor_snr_db: null
  diffuse_snr_db: null
  sources: []
flaws:
- {kind: hum, snr_db: 20.0, frequency: 50.0}
enhancer: {use: wpe}
metrics:
- si_sdr
- {use: level_error, label: miss, power: 1}
plugins: ../plugin.py
repeats: 1
sweep:
  strategies.mine.reselect: [never, talker, true_talker]
report: {baseline: random, audio_scenes: 0}
limits: {strategy_seconds: 3600.0, subsets: 20000, trials: 1000000, actors: 128}
