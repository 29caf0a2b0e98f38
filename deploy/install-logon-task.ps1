<#
.SYNOPSIS
Starts slmserver whenever this user logs on, and again if it fails or `slmctl recover` restarts it.

.DESCRIPTION
A Windows service has no desktop, so the daemon runs as a log-on task, in a console window.
Ctrl-C there stops it. Remove the task with: Unregister-ScheduledTask slmserver

.EXAMPLE
.\install-logon-task.ps1 -Python C:\slm\.venv\Scripts\python.exe -Config C:\slm\lab.toml
#>
param(
    [Parameter(Mandatory)] [string] $Python,
    [Parameter(Mandatory)] [string] $Config,
    [string] $Name = "slmserver"
)
$ErrorActionPreference = "Stop"

$Python, $Config = (Resolve-Path -LiteralPath $Python).Path, (Resolve-Path -LiteralPath $Config).Path
& $Python -m slmserver serve --config $Config --check | Out-Null
if ($LASTEXITCODE) { throw "$Config cannot be used" }

# The scheduler restarts only a task that could not be launched, so the loop is the task's own.
$quoted = $Python, $Config | ForEach-Object { "'" + $_.Replace("'", "''") + "'" }
# With this variable set, a daemon that is to restart exits with 75 and leaves that to the loop.
$loop = "`$env:SLMSERVER_SUPERVISED = '1'; " +
    "do { & $($quoted[0]) -m slmserver serve --config $($quoted[1]); " +
    "`$failed = `$LASTEXITCODE; Start-Sleep 1 } while (`$failed)"

$user = [Security.Principal.WindowsIdentity]::GetCurrent().Name
$action = New-ScheduledTaskAction -Execute powershell.exe -Argument "-NoProfile -Command `"$loop`""
$trigger = New-ScheduledTaskTrigger -AtLogOn -User $user
$principal = New-ScheduledTaskPrincipal -UserId $user -LogonType Interactive
# By default a task runs below normal priority and is ended after three days.
$settings = New-ScheduledTaskSettingsSet -Priority 2 -ExecutionTimeLimit ([TimeSpan]::Zero) `
    -AllowStartIfOnBatteries -DontStopIfGoingOnBatteries -MultipleInstances IgnoreNew
Register-ScheduledTask $Name -Action $action -Trigger $trigger -Principal $principal -Settings $settings -Force
