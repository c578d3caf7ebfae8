/* Lets tests put one event at a time to the code that ships, through BPF's
 * test-run facility. The agent does not load this program.
 */
#pragma once

#include "burst.h"
#include "flow.h"

enum step_kind {
	STEP_START,
	STEP_ACK,
	STEP_LOSS,
	STEP_MARK,
	STEP_TIMEOUT,
	STEP_RECOVERED,
	STEP_UNDO,
	STEP_IDLE,
};

struct step {
	struct ack ack; /* other events read only its time */
	struct answers answers;
	struct burst_input burst_input;
	enum step_kind kind;
	__u32 amount;	/* the initial window, segments lost, timeouts spent idle, or 1 for a countable mark */
	__u32 ssthresh; /* at the start */
	/* Results. */
	struct window window;
	enum loss_response response;
	__u32 trend, request_gap, burst;
	bool paced;
};

struct script {
	struct step step;
	struct flow flow;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct script);
} script SEC(".maps");

SEC("syscall")
int run_step(void *ctx)
{
	__u32 zero = 0;
	struct script *s = bpf_map_lookup_elem(&script, &zero);

	if (!s)
		return 1;

	struct step *step = &s->step;
	struct flow *f = &s->flow;
	__u64 now = step->ack.now;

	switch (step->kind) {
	case STEP_START:
		flow_start(f, step->amount, step->ssthresh, now);
		break;
	case STEP_ACK:
		flow_ack(f, &step->ack, &step->answers);
		break;
	case STEP_LOSS:
		step->response = flow_loss(f, step->amount, now);
		break;
	case STEP_MARK:
		flow_mark(f, step->amount, now);
		break;
	case STEP_TIMEOUT:
		flow_timeout(f, now);
		break;
	case STEP_RECOVERED:
		flow_recovered(f);
		break;
	case STEP_UNDO:
		flow_undo(f);
		break;
	case STEP_IDLE:
		flow_idle(f, step->amount, 10, now);
		break;
	}
	step->window = f->window;
	step->trend = trend_value(&f->trend);
	step->request_gap = commands_request_gap(&f->commands, &f->window);
	step->burst = burst_segments(&step->burst_input);
	step->paced = flow_paced(f, now);
	return 0;
}
