// Finding data races. Time is counted in intervals, and a new one begins with each block and at each barrier.
// Two accesses to a word race if they conflict and come from different blocks of one launch, or from different
// threads in one interval. So a race is found whichever order the threads happen to run in.
#pragma once
#include "kernel.h"

struct Clock {
    u32 now = 0, block_began = 0, launch_began = 0;
};

class History {  // of one 4-byte word; all zeros at first
  public:
    // Notes an access, and returns whether it races with an earlier one.
    bool races(Access access, u32 thread, const Clock& clock) {
        for (Access earlier : {READ, WRITE, ATOMIC})
            if ((earlier != access || access == WRITE) && unordered(last[earlier], thread, clock)) return true;
        Visit& visit = last[access];
        if (!in_earlier_block(visit, clock)) visit = {clock.now, unordered(visit, thread, clock) ? SEVERAL : thread};
        return false;
    }

    bool written_in_block(const Clock& clock) const { return last[WRITE].interval >= clock.block_began; }

  private:
    static constexpr u32 SEVERAL = ~0u;

    struct Visit {
        u32 interval, thread;
    } last[3];

    static bool in_earlier_block(Visit visit, const Clock& clock) {
        return visit.interval >= clock.launch_began && visit.interval < clock.block_began;
    }

    static bool unordered(Visit visit, u32 thread, const Clock& clock) {
        return in_earlier_block(visit, clock) || (visit.interval == clock.now && visit.thread != thread);
    }
};
