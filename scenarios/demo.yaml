# yaml-language-server: $schema=scenario.schema.json
#
# Nine nodes listen to one talker, and three microphones may send their audio. Which three?
#
#     asn-sim run demo
#     asn-sim run demo --set room.t60=0.4 --set "k=[2, 3, 4]"
#
# Units are metres, seconds and hertz. Only room, nodes and sources are required.

room: {size: [6, 5, 2.7], t60: 0.7}   # the walls are tuned until this reverberation time is measured

# The first microphone is the reference, unless a rule chooses one: it is always kept, and its
# signal is the one cleaned.
# A node may have several: microphones: [[-0.05, 0, 0], [0.05, 0, 0]].
# A layout may replace the list: nodes: {random: {count: 9}}.
nodes:
  - {name: table, position: [3.1, 2.3, 0.8]}
  - {name: door, position: [0.4, 0.6, 1.6]}
  - {name: shelf, position: [2.6, 0.3, 1.9]}
  - {name: screen, position: [5.6, 0.9, 1.2]}
  - {name: window, position: [5.7, 3.2, 1.4]}
  - {name: lamp, position: [4.6, 4.5, 1.7]}
  - {name: sofa, position: [2.4, 4.4, 0.7]}
  - {name: plant, position: [0.5, 2.9, 1.1]}
  - {name: ceiling, position: [3.9, 1.7, 2.6]}

# Each source is one talker position, and gives its own scene.
sources:
  - {name: talker, position: [1.5, 3.7, 1.6]}

# bundled is synthetic speech; a path or glob takes your own. Shuffled, scenes get different files.
speech: {files: bundled, seconds: 8, order: shuffled}

k: 3                                  # microphones to keep, the reference included; or a list

# A name, or {use: NAME, label: TEXT, OPTION: VALUE}. `asn-sim strategies` lists them all.
strategies:
  - group_sparsity                    # the published method: every node sends all its audio
  - {use: group_sparsity, label: sketch, bins: 16, seconds: 4}     # ... 16 bins over 4 s
  - {use: group_sparsity, label: statistics, share: statistics}    # ... no signal at all
  - auction                           # a node that is not chosen sends one number a round
  - {use: auction, label: own_reference, reference: {use: sparsest, of: input}}
  - exhaustive                        # the optimum: WPE on each of the 28 subsets
  - random                            # chance
  - all                               # no selection
