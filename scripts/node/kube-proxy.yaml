apiVersion: kubeproxy.config.k8s.io/v1alpha1
kind: KubeProxyConfiguration
mode: iptables
clusterCIDR: 10.244.0.0/24
clientConnection:
  kubeconfig: /run/node/kubeconfig
# With zeros it changes none of these, some of which hold for the whole machine.
oomScoreAdj: 0
conntrack:
  maxPerCore: 0
  tcpCloseWaitTimeout: 0s
  tcpEstablishedTimeout: 0s
