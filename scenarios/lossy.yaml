# yaml-language-server: $schema=scenario.schema.json
#
# An imperfect network: clocks drift, packets get lost, there is noise, and a node dies.
# The sweep shows what synchronising and resending are worth, and what they cost in bytes.

room: {size: [6, 5, 2.7], t60: 0.7}
nodes:
  - {name: table, position: [3.1, 2.3, 0.8], packet_loss: 0}   # wired: a node may override a key
  - {name: laptop, position: [2.2, 2.6, 0.9], microphones: [[-0.1, 0, 0], [0.1, 0, 0]]}
  - {name: door, position: [0.4, 0.6, 1.6]}
  - {name: screen, position: [5.6, 0.9, 1.2]}
  - {name: lamp, position: [4.6, 4.5, 1.7]}
  - {name: sofa, position: [2.4, 4.4, 0.7]}
  - {name: plant, position: [0.5, 2.9, 1.1]}
sources:
  circle: {center: [3, 2.5, 1.6], radius: 1.8, count: 6}
speech: {files: bundled, seconds: 8, order: shuffled}  # synthetic speech

k: 3
strategies:
  - {use: group_sparsity, label: sketch, bins: 16, seconds: 4}
  - loudest
  - random

network:
  codec: pcm16                        # or float32, flac, opus
  bandwidth_kbps: 1000
  latency: 0.005
  packet_loss: 0.02
  burst: 3                            # mean packets lost in a row
  clock_drift_ppm: {within: 100}      # each node draws its own
  start_offset: {within: 0.3}
  gain_db: {within: 3}
  failures: [{node: sofa, at: stream}]   # if it is chosen, the next in the ranking steps in
noise: {sensor_snr_db: 50, diffuse_snr_db: 35}

sweep:
  network.synchronize: [true, false]
  network.retries: [0, 8]
