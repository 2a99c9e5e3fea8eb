defaults:
  - dataset: kinetic
  - solver: auto
  - regularizer: auto
  - loss: auto
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: default

# `complete` fills the gaps. `decompose` writes the factors of a CP model whose components can be read.
task: complete
# For `task=decompose`, the number of components. Null takes the one that the data support.
rank: null
# For `task=decompose`, whether no factor may be negative; or such modes, as in `[0,2]`.
nonnegative: false
# The folder for the results. A sweep numbers a folder for each run inside it, and by default is named after its command.
output: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
# Whether the folder's earlier results may be removed. Inputs and other files never are.
overwrite: false
# Whether a run writes only its model, its metrics and its config, with no completed file and no report.
brief: false
# The column of a sweep's results.csv that its table shows. Null is the test error, or for a graph the test MRR.
metric: null
seed: 0
# `cpu`, `cuda` or such as `cuda:1`; `auto` takes a GPU if one works and the data are large enough to gain.
device: auto
# The precision of the fit: `float32` or `float64`.
dtype: float32
time_limit: null
# What the data are: tensor, series, records, picture or classes. Null infers it, and the printout says what it found.
structure: null
# Limits on the predictions: a pair such as `[0,1]`, or pairs by column such as `'{age:[0,120]}'`.
bounds: null
# A limit of detection that the gaps lie below: a number, or numbers by column such as `'{lead:0.5}'`.
below: null
# Such a limit that the gaps lie above.
above: null
# Files of what is known about the slices of some modes, by their numbers or names, such as `'{film:films.csv}'`.
features: null
# Files of where the slices of some modes lie, in the same way.
coordinates: null
checkpoint: null
# For series, the longest gap to fill: a number of steps, or a duration such as `6h`. Longer gaps stay empty.
max_gap: null
# Whether each filled value gets a mark beside it.
mark: false
# The level of an interval beside each filled value, such as 0.9.
interval: null
# How many imputations to write, as `draw-1.*` and so on.
draws: 0
# Only print the layout, and each column's kind and gaps. Nothing is fitted or written.
inspect: false
# A table of the labels to predict.
queries: null
# How many of the best unobserved cells to list for each row, or of the best answers to each query of a graph.
top: null
# A table of labels, or an array, whose cells `top` passes over: what was seen. The fitted entries always are.
exclude: null
# A saved model to ask, with no fit.
model: null
# A pytorch-lightning logger, such as `'{_target_:pytorch_lightning.loggers.CSVLogger,save_dir:logs}'`.
logger: null

dataset:
  # A file of true values to score the fit on. It is read as the data are, and matched by label.
  test: null
  # Such a file to choose the settings on. Null leaves it to the solver to hold entries out.
  valid: null

split:
  # The share of the entries to hide, and to score the fit on. It takes the place of a data set's usual split.
  hide: null
  # The share of the entries to choose the settings on. They are never fitted.
  valid: null
  # What is hidden together: `scattered` entries, `blocks`, `fibres` or `slices`.
  pattern: scattered
  # Decides which entries are hidden. The fit has its own seed.
  seed: 0
  # The mode that fibres run along, by default the last; or that slices are taken from, by default the first.
  mode: null
  # The sides of a block, such as `[1,24]`. Null cuts the data into about 400.
  block: null

hydra:
  job:
    chdir: false
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  help:
    app_name: tensorcomp
    template: |
      Fill in the missing entries of a matrix or tensor.

        tensorcomp                              a bundled real data set, end to end
        tensorcomp readings.csv output=out      your own file
        tensorcomp readings.xlsx mark=true interval=0.9
        tensorcomp readings.csv max_gap=6h      longer gaps stay empty
        tensorcomp survey.csv inspect=true      what is read, with no fit
        tensorcomp survey.csv draws=5 'dataset.kinds={zip:categorical}'
        tensorcomp spectra.npy task=decompose nonnegative=true
        tensorcomp photo.png dataset.mask=mask.png dataset.mask_marks=gaps
        tensorcomp ratings.csv top=10 bounds=[1,5]
        tensorcomp model=out/model.safetensors queries=wanted.csv
        tensorcomp model=out/model.safetensors top=10 exclude=ratings.csv
        tensorcomp dataset=kg dataset.path=wn18rr
        tensorcomp dataset=synthetic solver=nort regularizer=lsp loss=square device=cuda
        tensorcomp --multirun dataset=hangzhou split.hide=0.3,0.9 solver=nort,admm seed=0,1,2
        tensorcomp experiment=nort_synthetic    a table of a paper

      Choices, as group=name:

      $APP_CONFIG_GROUPS
      Options, as name=value or group.name=value. Add --help to any command to see its own:

      $CONFIG
