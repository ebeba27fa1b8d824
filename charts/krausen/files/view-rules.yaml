# Made by `make crds` from the models in krausen_operator.
- apiGroups: [krausen.dev]
  resources: [optimalcontroljobs, fitjobs, studyjobs, solverpools, optimalcontroljobs/status, fitjobs/status, studyjobs/status, solverpools/status]
  verbs: [get, list, watch]
