apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
volumePluginDir: /var/lib/volume-plugins

tlsCertFile: /run/node/node.crt
tlsPrivateKeyFile: /run/node/node.key
authentication:
  x509: {clientCAFile: /run/node/node.crt}

clusterDomain: cluster.local
clusterDNS: [10.244.0.1]
resolvConf: ""

# The machine is not the node's own: leave its settings alone, and do not react to its disk or memory.
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
protectKernelDefaults: true
oomScoreAdj: 0
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: "0%"}
