// Work waits in its stream until the host asks after that stream, which is the latest moment that CUDA allows.
// So a host that forgets to wait, or counts on another stream, sees stale memory. One thread plays all the devices.
#pragma once
#include <sys/resource.h>
#include <unistd.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <thread>

#include "state.h"

class Streams {  // every method needs the state's lock
  public:
    using Work = std::function<void()>;

    bool skipping = false;

    void add(long stream, Work work) { streams[stream].held.push_back(std::move(work)), streams[stream].unfinished++; }

    // Lets the stream's work begin, and returns whether it has ended.
    bool done(long stream) {
        if (!started) started = true, std::thread([this] { serve(); }).detach();
        for (Work& work : streams[stream].held) released.push_back({stream, std::move(work)});
        if (!streams[stream].held.empty()) changed.notify_all();
        streams[stream].held.clear();
        return !streams[stream].unfinished;
    }

    void wait(long stream, Lock& lock) {
        changed.wait(lock, [&] { return done(stream); });
    }

    void wait_for_all(Lock& lock) {
        for (auto& [stream, _] : streams) wait(stream, lock);
    }

  private:
    struct Stream {
        std::deque<Work> held;
        long unfinished = 0;
    };

    std::map<long, Stream> streams;
    std::deque<std::pair<long, Work>> released;
    std::condition_variable_any changed;
    bool started = false;

    void serve() {
        Lock lock(state.mutex);
        if (state.settings["nice"]) setpriority(PRIO_PROCESS, gettid(), state.settings["nice"]);
        while (true) {
            changed.wait(lock, [this] { return !released.empty(); });
            auto [stream, work] = std::move(released.front());
            released.pop_front();
            if (state.fault.empty() && !skipping) lock.unlock(), work(), lock.lock();
            streams[stream].unfinished--;
            changed.notify_all();
        }
    }
};

inline Streams& streams = *new Streams;
