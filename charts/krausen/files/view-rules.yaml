# Made by `make crds` from the models in krausen_operator.
- apiGroups: [krausen.dev]
  resources: [optimalcontroljobs, fitjobs, solverpools, optimalcontroljobs/status, fitjobs/status, solverpools/status]
  verbs: [get, list, watch]
