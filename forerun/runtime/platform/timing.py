"""The clock and the scheduler of this system. Each side offers these:

WAKE_UP                         seconds by which a sleep may overrun
host_clock(spin)                a Clock that sleeps until `spin` before a deadline, then spins
best_processor()                the one to pin the loop to, if threads can be pinned
can_spare_a_processor()         whether one may be kept busy
claim_processor(cpu, priority)  pin the calling thread, and raise its priority
demote(thread, cpu)             let another thread have only time that nothing else wants
lock_memory()
system_tuning()                 the machine's settings that bear on timing
"""

import sys

if sys.platform == "win32":
    from forerun.runtime.platform import windows as _system
elif sys.platform == "linux":
    from forerun.runtime.platform import linux as _system
else:
    from forerun.runtime.platform import macos as _system

WAKE_UP = _system.WAKE_UP
host_clock = _system.host_clock
best_processor = _system.best_processor
can_spare_a_processor = _system.can_spare_a_processor
claim_processor = _system.claim_processor
demote = _system.demote
lock_memory = _system.lock_memory
system_tuning = _system.system_tuning
