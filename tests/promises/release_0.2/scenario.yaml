version: 1
room: {size: [{between: [4, 4.5]}, 3.5, 2.5], absorption: 0.6}
nodes: {random: {count: 2}, microphones: [[-0.1, 0, 0], [0.1, 0, 0]], pattern: subcardioid, facing: random}
sources:
  - name: meeting
    turns:
      - {position: [1, 1, 1.6], seconds: 1, name: anna, files: bundled}
      - {position: [3, 2.5, 1.6], to: [3, 2.6, 1.6], seconds: 1}
sample_rate: 8000
speech: {files: bundled, seconds: 4, order: shuffled}
flaws: [{kind: hum, snr_db: 20}]
stft: {frame: 64, hop: 32}
wpe: {taps: 4, iterations: 2}
network: {medium: shared, radio: {send_nj: 10}}
metrics: [si_sdr, {use: level_error, label: miss, power: 1}]
k: 2
plugins: [plugin.py]
reference: {use: sparsest, of: input}
reselect: {every: 2}
strategies:
  - {use: uses_everything, label: mine, enhancer: {use: mixed, share: 0.25}}
  - {use: auction, bins: 4, enhancer: online_wpe}
sweep: {strategies.mine.reselect: [never, talker, true_talker]}
report: {audio_scenes: 0}
