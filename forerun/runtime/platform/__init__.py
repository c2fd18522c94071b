"""The seam to the operating system. Each side offers these:

WAKE_UP                         seconds by which a sleep may overrun
host_clock(spin)                a Clock that sleeps until `spin` before a deadline, then spins
best_processor()                the one to pin the loop to, if threads can be pinned
can_spare_a_processor()         whether one may be kept busy
claim_processor(cpu, priority)  pin the calling thread, and raise its priority
run_when_idle(cpu)              let the calling thread have only time that nothing else wants
lock_memory()
system_tuning()                 the machine's settings that bear on timing
SharedMemory, attach_memory, child_options
"""

import sys

if sys.platform == "win32":
    from forerun.runtime.platform import windows as _processes
    from forerun.runtime.platform import windows as _system
elif sys.platform == "linux":
    from forerun.runtime.platform import linux as _system
    from forerun.runtime.platform import posix as _processes
else:
    from forerun.runtime.platform import macos as _system
    from forerun.runtime.platform import posix as _processes

WAKE_UP = _system.WAKE_UP
host_clock = _system.host_clock
best_processor = _system.best_processor
can_spare_a_processor = _system.can_spare_a_processor
claim_processor = _system.claim_processor
run_when_idle = _system.run_when_idle
lock_memory = _system.lock_memory
system_tuning = _system.system_tuning
SharedMemory = _processes.SharedMemory
attach_memory = _processes.attach_memory
child_options = _processes.child_options
