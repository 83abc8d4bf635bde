<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="1.6" y="0" z="0"/>
		<B x="0" y="1.6" z="0"/>
		<C x="0" y="0" z="4"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="0"/>
		<Particle mass="40"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force energy="(24*exp(-r^2/0.05) - 3*exp(-r^2/0.2))*max(0, 1 - r^2/0.6)^2" forceGroup="0" name="CustomBondForce" type="CustomBondForce" usesPeriodic="1" version="3">
			<PerBondParameters/>
			<GlobalParameters/>
			<EnergyParameterDerivatives/>
			<Bonds>
				<Bond p1="0" p2="32"/>
				<Bond p1="1" p2="32"/>
				<Bond p1="2" p2="32"/>
				<Bond p1="3" p2="32"/>
				<Bond p1="4" p2="32"/>
				<Bond p1="5" p2="32"/>
				<Bond p1="6" p2="32"/>
				<Bond p1="7" p2="32"/>
				<Bond p1="8" p2="32"/>
				<Bond p1="9" p2="32"/>
				<Bond p1="10" p2="32"/>
				<Bond p1="11" p2="32"/>
				<Bond p1="12" p2="32"/>
				<Bond p1="13" p2="32"/>
				<Bond p1="14" p2="32"/>
				<Bond p1="15" p2="32"/>
				<Bond p1="16" p2="32"/>
				<Bond p1="17" p2="32"/>
				<Bond p1="18" p2="32"/>
				<Bond p1="19" p2="32"/>
				<Bond p1="20" p2="32"/>
				<Bond p1="21" p2="32"/>
				<Bond p1="22" p2="32"/>
				<Bond p1="23" p2="32"/>
				<Bond p1="24" p2="32"/>
				<Bond p1="25" p2="32"/>
				<Bond p1="26" p2="32"/>
				<Bond p1="27" p2="32"/>
				<Bond p1="28" p2="32"/>
				<Bond p1="29" p2="32"/>
				<Bond p1="30" p2="32"/>
				<Bond p1="31" p2="32"/>
			</Bonds>
		</Force>
	</Forces>
</System>
