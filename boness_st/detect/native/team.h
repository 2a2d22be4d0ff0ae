/* Threads that last for one call.

   OpenMP would hang after a fork, and abort beside torch's own copy on macOS. A pool that outlives
   a call would need a lock and a fork handler. */
#ifndef BONESS_TEAM_H
#define BONESS_TEAM_H

#include <stdatomic.h>
#include <stdbool.h>

#ifdef _WIN32
typedef void *Thread;
#else
#include <pthread.h>
typedef pthread_t Thread;
#endif

enum { MAX_THREADS = 64 };

/* Does part `index` of a job. `thread` is below the team's size, and selects scratch memory. */
typedef void Task(const void *job, int index, int thread);

typedef struct {
  int size; /* with the calling thread */
  Thread threads[MAX_THREADS];
  Task *task;
  const void *job;
  long first; /* the job's first ticket. Each task has one, counted over the team's life */
  atomic_long issued, taken, finished;
  atomic_int joined;
  atomic_bool stopping;
} Team;

/* Starts as many of the threads as the system grants. */
void boness_start_team(Team *team, int size);
/* Returns when `count` tasks are done. Whichever thread is free takes the next. */
void boness_run_tasks(Team *team, Task *task, const void *job, int count);
void boness_stop_team(Team *team);

#endif
