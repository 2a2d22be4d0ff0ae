#include "team.h"

#ifdef _WIN32
#include <windows.h>
#define ENTRY DWORD WINAPI
#define START(thread, entry, team) ((thread = CreateThread(NULL, 0, entry, team, 0, NULL)) != NULL)
#define JOIN(thread) (WaitForSingleObject(thread, INFINITE), CloseHandle(thread))
#define YIELD() SwitchToThread()
#else
#include <sched.h>
#define ENTRY void *
#define START(thread, entry, team) (pthread_create(&thread, NULL, entry, team) == 0)
#define JOIN(thread) pthread_join(thread, NULL)
#define YIELD() sched_yield()
#endif

/* Runs a task, or yields if none is left. The job cannot change while a ticket is unfinished. */
static void help(Team *team, int thread) {
  long ticket = team->taken;
  if (ticket >= team->issued) {
    YIELD();
  } else if (atomic_compare_exchange_weak(&team->taken, &ticket, ticket + 1)) {
    team->task(team->job, (int)(ticket - team->first), thread);
    team->finished++;
  }
}

static ENTRY work(void *argument) {
  Team *team = argument;
  int thread = ++team->joined;
  while (!team->stopping) help(team, thread);
  return 0;
}

void boness_start_team(Team *team, int size) {
  team->issued = team->taken = team->finished = 0;
  team->joined = 0;
  team->stopping = false;
  team->size = 1;
  while (team->size < size && team->size < MAX_THREADS &&
         START(team->threads[team->size], work, team))
    team->size++;
}

void boness_run_tasks(Team *team, Task *task, const void *job, int count) {
  team->task = task;
  team->job = job;
  team->first = team->issued;
  team->issued += count;
  while (team->finished < team->issued) help(team, 0);
}

void boness_stop_team(Team *team) {
  team->stopping = true;
  for (; team->size > 1; team->size--) JOIN(team->threads[team->size - 1]);
}
