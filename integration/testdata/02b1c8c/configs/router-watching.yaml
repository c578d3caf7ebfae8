bottlenecks: [{interface: wan, rate: 10mbit}]
law: paper
watch_only: true
