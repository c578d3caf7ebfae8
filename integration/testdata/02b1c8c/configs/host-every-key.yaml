version: 1
interfaces: [eth0, wlan0]
peers: [192.168.1.0/24, "2001:db8::/32"]
variant: cdg
acns: false
max_connections: 1000
control: /run/acns/other.sock
metrics: "[::1]:9465"
trend: {fallback_from: 1.5, decrease_from: 2.5, history: 8, sigma: 2}
cdg:
  preset: background
  window: 4
  scale: 5ms
  beta: 0.6
  loss_beta: 0.4
  ineffectual_after: 3
  ineffectual_skip: 4
  shadow_window: off
  loss_tolerance: no
  yield_on_loss: false
htcp: {low_speed_period: 2s, rtt_scaling: false, reference_rtt: 50ms, adaptive_backoff: false, beta_min: 0.4, beta_max: 0.9}
dstar: {min_gain: 6, drain_window: 3, refresh: 20s}
